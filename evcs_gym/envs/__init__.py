"""Gymnasium environments over the simulator. The PettingZoo one is in `evcs_gym.envs.multiagent`."""

from evcs_gym.envs.single import PricingEnv
from evcs_gym.envs.vector import PricingVectorEnv
from evcs_gym.envs.wrappers import DemandForecast, DiscretePrices, VectorDemandForecast, VectorDiscretePrices

# isort: split
# For `agents`, `planning` and the commands. Only the names in `__all__` are public.
from evcs_gym.envs import spaces
from evcs_gym.envs.spaces import check_seed

__all__ = [
    "DemandForecast",
    "DiscretePrices",
    "PricingEnv",
    "PricingVectorEnv",
    "VectorDemandForecast",
    "VectorDiscretePrices",
]
