"""The one simulator behind the environments, evaluation and every check of a plan.

The names here are all that `agents` and `planning` may use of it. The rest is the kernel's own.
"""

from evcs_gym.simulator.batch import FIELDS, DemandFunction, RewardFunction, Simulator, quote
from evcs_gym.simulator.kernel.accounts import QOS_STEEPNESS
from evcs_gym.simulator.model import build_model, working_chargers
from evcs_gym.simulator.records import ABANDONED, BLOCKED, REDIRECTED, Model, Outcome, Records, owners
from evcs_gym.simulator.thread_pool import THREADS_VARIABLE, usable_cores

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.simulator.replay import Replay
from evcs_gym.simulator.seeds import Purpose, search_seed, seed_for

__all__ = [
    "ABANDONED",
    "BLOCKED",
    "FIELDS",
    "QOS_STEEPNESS",
    "REDIRECTED",
    "THREADS_VARIABLE",
    "DemandFunction",
    "Model",
    "Outcome",
    "Records",
    "RewardFunction",
    "Simulator",
    "build_model",
    "owners",
    "quote",
    "usable_cores",
    "working_chargers",
]
