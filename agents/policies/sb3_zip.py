"""Loading a model that Stable-Baselines3 or sb3-contrib saved. This runs pickle."""

import json
import pickle
import zipfile
from pathlib import Path

from evcs_gym.errors import InputError, import_extra
from evcs_gym.io import read_bytes
from evcs_gym.policy import Policy, WrappedPolicy, had_vec_normalize, looks_normalised
from evcs_gym.scenario import Scenario

# The module of a saved policy tells its algorithm. DDPG shares TD3's networks, and A2C and TRPO share PPO's.
_ALGORITHMS = {
    "stable_baselines3.common.policies": "PPO",
    "stable_baselines3.dqn.policies": "DQN",
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.td3.policies": "TD3",
    "sb3_contrib.ars.policies": "ARS",
    "sb3_contrib.common.recurrent.policies": "RecurrentPPO",
    "sb3_contrib.crossq.policies": "CrossQ",
    "sb3_contrib.qrdqn.policies": "QRDQN",
    "sb3_contrib.tqc.policies": "TQC",
}
_STATISTICS = "vecnormalize.pkl"


def load_zip(path: Path, scenario: Scenario | None) -> Policy:
    """Load a saved model, with the statistics of VecNormalize if it was trained behind one.

    Args:
        path: The model's zip file. The statistics are read from `vecnormalize.pkl` in the folder named like it,
            as RL Baselines3 Zoo saves them, or else beside it.
        scenario: If given, the model is checked against it.

    Raises:
        InputError: If the file is no such model, does not suit the scenario, or lacks its statistics.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
        algorithm = _ALGORITHMS[module]
    except (zipfile.BadZipFile, LookupError, ValueError):
        raise InputError(
            f"{path}: is not a model that Stable-Baselines3 or sb3-contrib saved with a policy of its own; "
            "load it in Python instead"
        ) from None
    library = import_extra(module.partition(".")[0], f"A saved {algorithm} model", "contrib")
    model = getattr(library, algorithm).load(path, device="cpu", custom_objects={"buffer_size": 1})
    if scenario and model.observation_space.shape != (2 * len(scenario.stations) + 1,):
        raise InputError(
            f"{path}: was trained for another scenario than {scenario.name!r}, or behind wrappers; train one on this, "
            "or load it in Python with its wrapped environment"
        )
    statistics = _find_statistics(path)
    if statistics is None and looks_normalised(model):
        raise InputError(
            f"{path}: was trained on normalised observations; save its VecNormalize as {path.parent / _STATISTICS}"
        )
    # The file may belong to another model in the same folder, so it is used only if this one shows that it had one.
    if statistics is not None and (looks_normalised(model) or had_vec_normalize(model, scenario)):
        return WrappedPolicy(model, pickle.loads(read_bytes(statistics)))
    return model


def _find_statistics(model_file: Path) -> Path | None:
    for folder in (model_file.with_suffix(""), model_file.parent):
        if (folder / _STATISTICS).is_file():
            return folder / _STATISTICS
    return None
