"""Copying policies and environments, within this process or to a worker. Nothing here is ever read from a file.

Stable-Baselines3's classes are recognised by name, so that this package does not import torch.
"""

import importlib.metadata
import inspect
import io
import sys
import sysconfig
import types
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

# These wrappers record, check or draw. They change neither observations nor actions.
PASSIVE_WRAPPERS = frozenset(
    {
        *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit"),
        *("HumanRendering", "RecordVideo", "RenderCollection"),
        *("Monitor", "VecCheckNan", "VecMonitor", "VecVideoRecorder"),
    }
)
OWN_PACKAGES = ("evcs_gym", "agents", "planning")
_PYTHON_FOLDER = Path(sysconfig.get_paths()["stdlib"])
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


class _PicklerWithCode(Pickler):
    """Also pickles the functions and classes of the user's modules by value."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type | types.FunctionType | types.ModuleType):
            module = obj if isinstance(obj, types.ModuleType) else sys.modules.get(obj.__module__)
            package, file = getattr(module, "__name__", "").partition(".")[0], getattr(module, "__file__", None)
            if file and is_users_code(package, file) and package not in distributions():
                cloudpickle.register_pickle_by_value(module)
        return super().reducer_override(obj)


def dumps(value: Any, *, with_code: bool = False) -> bytes:
    """Pickle a value for another process, which reads it with `pickle.loads`.

    Args:
        value: What to send.
        with_code: Include the code from the user's modules that it refers to, for a machine that lacks their files.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    try:
        with io.BytesIO() as stream:
            (_PicklerWithCode if with_code else Pickler)(stream).dump(value)
            return stream.getvalue()
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - registered:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


def is_users_code(package: str, file: str | None) -> bool:
    """Return whether a module is neither Python's, nor an installed library's, nor this project's.

    Args:
        package: The first part of the module's name.
        file: Its source file, if it has one.
    """
    if package in OWN_PACKAGES:
        return False
    if file is None:
        return package not in sys.stdlib_module_names and package not in distributions()
    in_library = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not in_library and not Path(file).is_relative_to(_PYTHON_FOLDER)


@cache
def distributions() -> Mapping[str, list[str]]:
    """Return the names of the installed distributions that provide each package."""
    return importlib.metadata.packages_distributions()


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
