"""Copying policies and environments, within this process or to a worker. Nothing here is ever read from a file.

This is cloudpickle with two additions. Models and wrappers are copied only as far as choosing actions needs them, and
the user's own modules can be sent to a machine that lacks their files.
"""

import inspect
import io
import sys
import types
from functools import cache
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from evcs_gym.jobs.libraries import PASSIVE_WRAPPERS, inherits, inner_env, is_sb3_model, library_name
from evcs_gym.jobs.origins import distributions, is_users_code, top_package

_ONLY_FOR_TRAINING = ("_logger", "replay_buffer", "rollout_buffer")


def dumps(value: Any, *, with_code: bool = False) -> bytes:
    """Pickle a value for another process, which reads it with `pickle.loads`.

    Args:
        value: What to send.
        with_code: Include the code from the user's modules that it refers to, for a machine that lacks their files.
    """
    pickler = _PicklerWithCode if with_code else Pickler
    registered_before = cloudpickle.list_registry_pickle_by_value()
    try:
        with io.BytesIO() as stream:
            pickler(stream).dump(value)
            return stream.getvalue()
    finally:  # cloudpickle's registry is global, so leave it as it was found
        for name in cloudpickle.list_registry_pickle_by_value() - registered_before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


class Pickler(cloudpickle.Pickler):
    """Pickles lambdas and a script's own classes by value, and models and wrappers by `reduce_for_acting`."""

    def reducer_override(self, obj: Any) -> Any:
        """Tell pickle how to rebuild `obj`."""
        return reduce_for_acting(obj) or super().reducer_override(obj)


class _PicklerWithCode(Pickler):
    """Also pickles the functions and classes of the user's modules by value."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.ModuleType):
            _send_by_value_if_users(obj)
        elif isinstance(obj, type | types.FunctionType) and obj.__module__ in sys.modules:
            _send_by_value_if_users(sys.modules[obj.__module__])
        return super().reducer_override(obj)


def _send_by_value_if_users(module: types.ModuleType) -> None:
    package = top_package(module.__name__)
    file = getattr(module, "__file__", None)
    if file and is_users_code(package, file) and package not in distributions():
        cloudpickle.register_pickle_by_value(module)


def reduce_for_acting(value: Any) -> tuple[Any, ...] | None:
    """Describe a wrapper or a model as `__reduce__` does, but only as far as choosing actions needs it.

    Passive wrappers, which may hold open files, are left out, and so are a model's logger and buffers. The running
    statistics of normalising wrappers are frozen.

    Returns:
        A tuple for pickle, or None if the value is neither a wrapper nor a model.
    """
    if library_name(value) in PASSIVE_WRAPPERS:
        return _unchanged, (inner_env(value),)
    if inherits(value, "VecEnvWrapper"):
        state = dict(vars(value))
        state.pop("class_attributes", None)  # they cannot be pickled, so `_set_state` makes them again
        if inherits(value, "VecNormalize"):
            state["training"] = False
    elif is_sb3_model(value):
        state = vars(value) | dict.fromkeys(_ONLY_FOR_TRAINING)
    elif inherits(value, "NormalizeObservation"):
        state = vars(value) | {"_update_running_mean": False}
    else:
        return None
    # The last entry takes the place of the class's `__setstate__`. VecNormalize's would drop its environment.
    return _blank_instance, (type(value),), state, None, None, _set_state


def _unchanged(value: Any) -> Any:
    return value


def _blank_instance(kind: type) -> Any:
    return object.__new__(kind)


def _set_state(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)
    if inherits(value, "VecEnvWrapper"):
        value.class_attributes = _members(type(value))  # type: ignore[arg-type]


@cache
def _members(kind: type) -> dict[str, Any]:
    return dict(inspect.getmembers(kind))
