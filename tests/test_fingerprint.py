import functools
import os
import socket
import subprocess
import sys
import types
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
import torch
from builders import network, station
from stable_baselines3 import PPO

import agents
from evcs_gym import evaluate
from evcs_gym.envs import DiscretePrices
from evcs_gym.jobs.fingerprints import fingerprint

LEVEL = 1


def closure(level):
    return lambda scenario: level


def reads_a_global():
    return LEVEL


@dataclass
class Hidden:
    weights: np.ndarray = field(repr=False)
    seconds: float = 0.0

    @functools.cached_property
    def total(self):
        return self.weights.sum()

    @classmethod
    def empty(cls):
        return cls(np.zeros(0))


def different_values():
    torch.manual_seed(0)
    return [
        *(1, 1.0, True, "1", b"1", None, [1], (1,), {1}, {"a", "b"}, {1: 2}, [[1], 2], [[1, 2]]),
        *(np.zeros(4), np.zeros((2, 2)), np.zeros(4, int), np.float32(1), np.sin, np.cos, len, max),
        *(closure(1), closure(2), lambda: 1, lambda: 2, lambda x=1: x, lambda x=2: x),
        *(functools.partial(closure, 1), functools.partial(closure, 2), functools.cache(closure)),
        *(Hidden(np.zeros(2)), Hidden(np.ones(2)), Hidden(np.ones(2), 1.0), Hidden.empty),
        *(network(), network(station(chargers=4)), np.random.default_rng(0), np.random.default_rng(1)),
        *(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2), torch.nn.Tanh(), torch.nn.ReLU()),
    ]


def test_equal_values_agree_and_others_differ():
    first, second = ([fingerprint(value) for value in different_values()] for _ in range(2))
    assert first == second
    assert None not in first and len(set(first)) == len(first)


def test_globals_and_named_files_count(tmp_path, monkeypatch):
    before = fingerprint(reads_a_global)
    monkeypatch.setitem(globals(), "LEVEL", 2)
    assert fingerprint(reads_a_global) != before
    weights = tmp_path / "model.zip"
    weights.write_text("old")
    before = fingerprint(closure(weights)), fingerprint(closure(str(tmp_path / "model")))
    weights.write_text("new")
    assert fingerprint(closure(weights)) != before[0] and fingerprint(closure(str(tmp_path / "model"))) != before[1]


def test_a_setting_that_is_changed_in_another_module_counts():
    config = types.ModuleType("my_config")
    config.RATE = 0.1
    train = eval("lambda: config.RATE", {"config": config, "__name__": "notebook"})
    before = fingerprint(train)
    config.RATE = 0.2
    assert fingerprint(train) not in (before, None)


def test_what_cannot_be_identified_has_no_fingerprint():
    with socket.socket() as connection:
        assert fingerprint(closure(connection)) is None
    assert fingerprint(x for x in range(3)) is None


def test_models_count_by_their_weights_and_wrappers_and_solvers_without_their_clock():
    def model(seed, levels=3):
        return PPO("MlpPolicy", DiscretePrices(gym.make("evcs/TwoStations-v0"), levels), seed=seed, verbose=1)

    used = model(0)
    evaluate(used, "TwoStations", 2)
    assert fingerprint(used) == fingerprint(model(0)) is not None
    assert len({fingerprint(each) for each in (used, model(1), model(0, levels=4))}) == 3
    small = network(station(slots=2, price_sensitivity=5))
    assert fingerprint(agents.solve_optimal(small)) == fingerprint(agents.solve_optimal(small)) is not None


def test_it_is_the_same_in_another_process_until_an_imported_file_is_edited(tmp_path):
    (tmp_path / "helper.py").write_text("FACTOR = 1\n")
    (tmp_path / "main.py").write_text(
        "import pathlib\nfrom evcs_gym.jobs import fingerprint\n"
        "class Agent:\n"
        "    def predict(self, x):\n"
        "        import helper\n"
        "        return helper.FACTOR * (x in {'a', 'b', 'c'})\n"
        "print(fingerprint(Agent()))\n"
        "pathlib.Path('helper.py').write_text('FACTOR = 2')\n"
        "print(fingerprint(Agent()))\n"
    )
    command = [sys.executable, "main.py"]
    first, second = (
        subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed}).split()
        for seed in "12"
    )
    assert first[0] != first[1] == second[0] == second[1] != b"None"
