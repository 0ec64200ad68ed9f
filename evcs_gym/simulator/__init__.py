"""The one simulator behind the environments, evaluation and every check of a plan.

The names here are all that `agents` and `planning` may use of it.
"""

from evcs_gym.simulator.batch import FIELDS, DemandFunction, RewardFunction, Simulator, quote
from evcs_gym.simulator.kernel.accounts import QOS_STEEPNESS
from evcs_gym.simulator.model import build_model, working_chargers
from evcs_gym.simulator.records import ABANDONED, BLOCKED, REDIRECTED, Model, Outcome, Records, owners
from evcs_gym.simulator.replay import Replay
from evcs_gym.simulator.seeds import Purpose, Search, search_seed, seed_for
from evcs_gym.simulator.thread_pool import THREADS_VARIABLE, usable_cores

__all__ = ["FIELDS", "DemandFunction", "RewardFunction", "Simulator", "quote"]
