"""Copying policies and environments, within this process or to a worker. Nothing here is ever read from a file.

Stable-Baselines3's classes are recognised by name, so that this package does not import torch.
"""

import inspect
import io
from functools import cache
from typing import Any

import cloudpickle

# These wrappers record, check or draw. They change neither observations nor actions.
PASSIVE_WRAPPERS = frozenset(
    {
        *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit"),
        *("HumanRendering", "RecordVideo", "RenderCollection"),
        *("Monitor", "VecCheckNan", "VecMonitor", "VecVideoRecorder"),
    }
)
_ONLY_FOR_TRAINING = ("_logger", "replay_buffer", "rollout_buffer")


def library_name(value: Any) -> str:
    """Return the name of the value's class if Gymnasium or Stable-Baselines3 defines it, and otherwise ""."""
    kind = type(value)
    return kind.__name__ if str(kind.__module__).startswith(("gymnasium.", "stable_baselines3.")) else ""


def inherits(value: Any, class_name: str) -> bool:
    """Return whether the value's class, or one of its bases, has this name."""
    return any(base.__name__ == class_name for base in type(value).__mro__)


def inner_env(wrapper: Any) -> Any:
    """Return the environment inside a wrapper of Gymnasium or Stable-Baselines3."""
    return wrapper.venv if inherits(wrapper, "VecEnvWrapper") else wrapper.env


def reduce_for_acting(value: Any) -> Any:
    """Describe a wrapper or a model as `__reduce__` does, but only as far as choosing actions needs it.

    Passive wrappers, which may hold open files, are left out, and so are a model's logger and buffers. The running
    statistics of normalising wrappers are frozen.

    Returns:
        A tuple for pickle, or NotImplemented for any other value.
    """
    if library_name(value) in PASSIVE_WRAPPERS:
        return _unchanged, (inner_env(value),)
    if inherits(value, "VecEnvWrapper"):
        state = {name: item for name, item in vars(value).items() if name != "class_attributes"}
        if inherits(value, "VecNormalize"):
            state["training"] = False
    elif inherits(value, "BaseAlgorithm"):
        state = vars(value) | dict.fromkeys(_ONLY_FOR_TRAINING)
    elif inherits(value, "NormalizeObservation"):
        state = vars(value) | {"_update_running_mean": False}
    else:
        return NotImplemented
    return _empty, (type(value),), state, None, None, _fill


class Pickler(cloudpickle.Pickler):
    """Pickles lambdas and a script's own classes by value, and models and wrappers by `reduce_for_acting`."""

    def reducer_override(self, obj: Any) -> Any:
        """Tell pickle how to rebuild `obj`."""
        reduced = reduce_for_acting(obj)
        return super().reducer_override(obj) if reduced is NotImplemented else reduced


def dumps(value: Any) -> bytes:
    """Pickle a value for another process, which reads it with `pickle.loads`."""
    with io.BytesIO() as stream:
        Pickler(stream).dump(value)
        return stream.getvalue()


def _unchanged(value: Any) -> Any:
    return value


def _empty(kind: type) -> Any:
    return object.__new__(kind)


def _fill(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)
    if inherits(value, "VecEnvWrapper"):
        value.class_attributes = _members(type(value))  # type: ignore[arg-type]


@cache
def _members(kind: type) -> dict[str, Any]:
    return dict(inspect.getmembers(kind))
