"""Recognising the objects of other libraries by the names of their classes, so that torch need not be imported."""

from typing import Any

PASSIVE_WRAPPERS = frozenset(
    {
        "Autoreset",
        "HumanRendering",
        "Monitor",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
        "VecCheckNan",
        "VecMonitor",
        "VecVideoRecorder",
    }
)
"""Wrappers of Gymnasium and Stable-Baselines3 that record, check or draw, and change no observation or action."""


def library_name(value: Any) -> str:
    """Return the name of the value's class if Gymnasium or Stable-Baselines3 defines it, and otherwise ""."""
    kind = type(value)
    return kind.__name__ if str(kind.__module__).startswith(("gymnasium.", "stable_baselines3.")) else ""


def inherits(value: Any, class_name: str) -> bool:
    """Return whether the value's class, or one of its bases, has this name."""
    return any(base.__name__ == class_name for base in type(value).__mro__)


def is_sb3_model(value: Any) -> bool:
    """Return whether the value is a model of Stable-Baselines3 or sb3-contrib, such as a `PPO`."""
    return inherits(value, "BaseAlgorithm")


def inner_env(wrapper: Any) -> Any:
    """Return the environment inside a wrapper of Gymnasium or Stable-Baselines3."""
    return wrapper.venv if inherits(wrapper, "VecEnvWrapper") else wrapper.env
