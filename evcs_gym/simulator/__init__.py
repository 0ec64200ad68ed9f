"""The one simulator behind the environments, evaluation and every check of a plan."""

from evcs_gym.simulator.batch import FIELDS, DemandFunction, RewardFunction, Simulator, quote
from evcs_gym.simulator.thread_pool import THREADS_VARIABLE, usable_cores

__all__ = ["FIELDS", "THREADS_VARIABLE", "DemandFunction", "RewardFunction", "Simulator", "quote", "usable_cores"]
