"""What users stored with format 1 opens whole. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents.benchmark.scores import score
from evcs_gym import BUILTIN, evaluate, load_scenario
from evcs_gym.io import storage
from planning import load_study
from planning.study.store import Store, plan_of

STORED = Path(__file__).parent / "stored/format-1"


OBSERVED = STORED.parent / "observed"
FIRST_IDS = ["Pricing-v0", *BUILTIN[:5]]
LATER_IDS = ["Pricing-v0", "Replay-v0", *BUILTIN[5:]]


def trajectory(name, folder=STORED):
    arguments = {"scenario": folder / "scenario.toml"} if name in ("Pricing-v0", "Replay-v0") else {}
    if name == "Replay-v0":
        arguments |= {"log": folder / "log.csv", "growth": 1.5}
    env = gym.make(f"evcs/{name}", **arguments)
    env.reset(seed=7)
    steps = [
        env.step(np.sin(slot + np.arange(env.action_space.shape[0])))
        for slot in range(min(env.unwrapped.scenario.slots, 24))
    ]
    return [
        [reward, float(observation.sum()), float(info["arrivals"].sum())] for observation, reward, _, _, info in steps
    ]


def expected(key):
    return json.loads((STORED / "expected.json").read_text())[key]


@pytest.mark.parametrize("name", FIRST_IDS)
def test_seeded_trajectories(name):
    np.testing.assert_allclose(trajectory(name), expected(name), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", LATER_IDS)
def test_seeded_trajectories_of_later_ids_and_fields(name):
    recorded = json.loads((OBSERVED / "expected.json").read_text())[name]
    np.testing.assert_allclose(trajectory(name, OBSERVED), recorded, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("folder", "scenario"), [("run", "TwoStations"), ("generalist", "NguyenDupuis")])
@pytest.mark.filterwarnings("ignore:.*outside the generalist")
def test_policies(folder, scenario):
    assert evaluate(agents.load_policy(STORED / folder, scenario), scenario, 200).mean_return == pytest.approx(
        expected(folder), rel=1e-3
    )


@pytest.mark.parametrize("folder", ["run", "generalist"])
def test_interrupted_runs_go_on(tmp_path, folder):
    before = storage.read_json(STORED / folder / "history.json")["rounds"]
    history = agents.resume(shutil.copytree(STORED / folder, tmp_path / folder)).history
    assert len(history) == len(before) + 1 and vars(history[0]) == before[0]


def test_benchmark_results():
    results = [storage.read_json(path) for path in sorted(STORED.glob("benchmark/*.json"))]
    assert score(results, []).leaderboard["score"].tolist() == pytest.approx([expected("benchmark")])


def test_studies_and_their_stages():
    assert load_scenario(load_study(STORED / "study.toml").scenario).names == ("north", "south")
    assert plan_of(Store(STORED, force=False).get("stage")).facts["capital_cost"] == expected("stage")
