"""Scoring a policy behind the wrappers that it was trained with."""

from evcs_gym.wrapped.policy import WrappedPolicy, actor_factory, observations_for

__all__ = ["WrappedPolicy", "actor_factory", "observations_for"]
