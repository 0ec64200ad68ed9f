"""The one simulator behind the environments, evaluation and every check of a plan."""

from evcs_gym.simulator.batch import FIELDS, DemandFunction, RewardFunction, Simulator, quote

__all__ = ["FIELDS", "DemandFunction", "RewardFunction", "Simulator", "quote"]
