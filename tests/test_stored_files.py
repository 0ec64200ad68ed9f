"""What users stored with format 1 opens whole. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents.benchmark.scores import score
from evcs_gym import BUILTIN, evaluate, load_scenario, storage
from planning import load_study
from planning.study.store import Store, plan_of

STORED = Path(__file__).parent / "stored/format-1"


def trajectory(name):
    env = gym.make(f"evcs/{name}", **({"scenario": STORED / "scenario.toml"} if name == "Pricing-v0" else {}))
    env.reset(seed=7)
    steps = [env.step(np.sin(slot + np.arange(env.action_space.shape[0]))) for slot in range(24)]
    return [
        [reward, float(observation.sum()), float(info["arrivals"].sum())] for observation, reward, _, _, info in steps
    ]


def expected(key):
    return json.loads((STORED / "expected.json").read_text())[key]


@pytest.mark.parametrize("name", ["Pricing-v0", *BUILTIN])
def test_seeded_trajectories(name):
    np.testing.assert_allclose(trajectory(name), expected(name), rtol=1e-5, atol=1e-9)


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
