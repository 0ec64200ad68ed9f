"""Simulate and price electric-vehicle charging networks. Importing this registers the `evcs/…` environments.

`load_scenario` reads the description of a network, and `evcs_gym.scenario` has the classes to build one in Python.
`evaluate` and `simulate` run a pricing policy on it. The packages `agents` and `planning` make policies and plans.

Example:
    >>> import gymnasium as gym, evcs_gym
    >>> gym.make("evcs/Pricing-v0", scenario=evcs_gym.load_scenario("TwoStations")).action_space
    Box(-1.0, 1.0, (2,), float32)
"""

from importlib.metadata import version as _version

import gymnasium as _gym

from evcs_gym.errors import InputError
from evcs_gym.evaluation.episodes import Evaluation, evaluate
from evcs_gym.evaluation.simulation import Simulation, simulate
from evcs_gym.policy.protocol import Policy
from evcs_gym.policy.wrapped import WrappedPolicy
from evcs_gym.scenario import BUILTIN, Scenario, Station, load_scenario, save_scenario
from evcs_gym.scenario.synthetic import synthetic_city
from evcs_gym.simulator.replay import Replay

__version__ = _version("evcs-gym")

__all__ = [
    "BUILTIN",
    "Evaluation",
    "InputError",
    "Policy",
    "Replay",
    "Scenario",
    "Simulation",
    "Station",
    "WrappedPolicy",
    "evaluate",
    "load_scenario",
    "save_scenario",
    "simulate",
    "synthetic_city",
]

for _id in ("Pricing-v0", *BUILTIN):
    _gym.register(
        f"evcs/{_id}",
        entry_point="evcs_gym.envs.single:PricingEnv",
        vector_entry_point="evcs_gym.envs.vector:PricingVectorEnv",
        kwargs={"scenario": f"evcs/{_id}"} if _id in BUILTIN else {},
    )
_gym.register(
    "evcs/Replay-v0",
    entry_point="evcs_gym.envs.replay:make_env",
    vector_entry_point="evcs_gym.envs.replay:make_vector_env",
)
