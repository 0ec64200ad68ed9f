"""Loading a model that Stable-Baselines3 saved. This runs pickle."""

import json
import zipfile
from pathlib import Path

from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm

from evcs_gym.errors import InputError
from evcs_gym.scenario import Scenario

# DDPG shares TD3's networks, and A2C shares PPO's.
_BY_POLICY_MODULE: dict[str, type[BaseAlgorithm]] = {"td3": TD3, "sac": SAC, "common": PPO}


def load_zip(path: Path, scenario: Scenario | None) -> BaseAlgorithm:
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
        algorithm = _BY_POLICY_MODULE[module.split(".")[1]]
    except (zipfile.BadZipFile, LookupError, ValueError):
        raise InputError(
            f"{path}: is not a saved TD3, DDPG, SAC, PPO or A2C model; load it in Python instead"
        ) from None
    model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    if scenario and model.observation_space.shape != (2 * len(scenario.stations) + 1,):
        raise InputError(f"{path}: was trained for another scenario than {scenario.name!r}; train one on this")
    return model
