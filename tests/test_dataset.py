import re
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import minari
import numpy as np
import pytest
from builders import assert_mean, constant, network, station

import agents
from agents.benchmark import jobs
from agents.benchmark.dataset import write_dataset
from agents.reference.score_one import ScoreOne
from evcs_gym import InputError, WrappedPolicy, evaluate, save_scenario
from evcs_gym.envs import DiscretePrices, PricingEnv

TESTS = Path(__file__).parent
SMALL = network(station(arrivals_per_hour=[25, 30, 12], price_sensitivity=10), name="a/..", objective="profit")


def assert_replays(dataset):
    env = dataset.recover_environment()
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata(dataset.episode_indices), strict=True):
        first = env.reset(seed=int(metadata["seed"]))[0]
        observations, rewards, terminations, truncations, infos = zip(*map(env.step, episode.actions), strict=True)
        np.testing.assert_array_equal(episode.observations, [first, *observations])
        np.testing.assert_allclose(episode.rewards, rewards)
        np.testing.assert_array_equal([episode.terminations, episode.truncations], [terminations, truncations])
        np.testing.assert_array_equal(episode.infos["arrivals"][1:], [info["arrivals"] for info in infos])


@pytest.mark.parametrize("continuous", [False, True])
def test_every_episode_plays_again_in_the_recovered_environment(tmp_path, continuous):
    scenario = SMALL.replace(operation="continuous") if continuous else SMALL
    written = write_dataset(constant(SMALL, 0.8), scenario, tmp_path, episodes=6, noise=0.4, reference_scores=False)
    dataset = minari.MinariDataset(written.folder / "data")
    assert (dataset.total_episodes, dataset.total_steps) == (6, 18)
    assert_replays(dataset)
    actions = np.array([episode.actions for episode in dataset])
    assert actions.max() == 1 and actions.std() > 0.1


def test_the_command_writes_what_minari_loads_and_scores(evcs, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "store"))
    save_scenario(SMALL, "s.toml")
    result = evcs("dataset", "s.toml", "--policy", "optimal", "--episodes", 100)
    assert list(minari.list_local_datasets()) == [result["dataset_id"]] == ["evcs/a_/optimal-v0"]
    dataset = minari.load_dataset(result["dataset_id"])
    returns = np.array([episode.rewards.sum() for episode in dataset])
    optimal = agents.solve_optimal(SMALL)
    assert result["mean_return"] == pytest.approx(returns.mean())
    assert_mean(returns, optimal.value)
    assert not np.allclose(returns, evaluate(optimal, SMALL, 100).returns)
    ends = np.array([result["flat_return"], result["best_return"]])
    np.testing.assert_allclose(minari.get_normalized_score(dataset, ends), [0, 1])
    assert result["flat_return"] < result["best_return"] == pytest.approx(optimal.value, rel=0.02)

    again = ("dataset", "s.toml", "--policy", "optimal", "--episodes", 2, "--no-reference-scores")
    assert "--force" in evcs(*again, code=2)
    assert "not a Minari id" in evcs(*again, "--id", "../up-v0", code=2)
    assert "--episodes must be" in evcs("dataset", "s.toml", "--episodes", 0, code=2)
    evcs(*again, "--force")
    assert minari.load_dataset(result["dataset_id"]).total_episodes == 2


def test_the_best_known_return_is_never_below_the_flat_one(tmp_path, monkeypatch):
    lowest, flat = constant(SMALL, -1.0), constant(SMALL, 1.0)
    monkeypatch.setattr(jobs, "score_one", lambda scenario: ScoreOne("best known", None, lowest))
    monkeypatch.setattr(jobs, "load_policy", lambda name, scenario: flat if name == "flat" else lowest)
    written = write_dataset("lowest", SMALL, tmp_path, episodes=20)
    assert written.mean_return < written.flat_return == written.best_return


def test_a_policy_behind_wrappers_is_recorded_but_takes_no_noise(tmp_path):
    top_level = SimpleNamespace(predict=lambda seen, deterministic: (np.full((len(seen), 1), 4), None))
    policy = WrappedPolicy(top_level, DiscretePrices(PricingEnv(SMALL)))
    options = {"episodes": 10, "reference_scores": False, "force": True}
    written = write_dataset(policy, SMALL, tmp_path, **options)
    assert (minari.MinariDataset(written.folder / "data")[0].actions == 1).all()
    with pytest.raises(InputError, match="no noise"):
        write_dataset(policy, SMALL, tmp_path, noise=1, **options)


def test_a_failure_leaves_the_old_dataset_and_other_folders_are_never_replaced(tmp_path):
    options = {"dataset_id": "kept-v0", "episodes": 3, "reference_scores": False, "force": True}
    write_dataset("random", SMALL, tmp_path, **options)
    with pytest.raises(InputError, match="NaN"):
        write_dataset(constant(SMALL, np.nan), SMALL, tmp_path, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["kept-v0"]
    assert minari.MinariDataset(tmp_path / "kept-v0/data").total_episodes == 3
    (tmp_path / "notes-v0").mkdir()
    with pytest.raises(InputError, match="not a Minari dataset"):
        write_dataset("random", SMALL, tmp_path, **options | {"dataset_id": "notes-v0"})


def test_a_stored_dataset_opens(tmp_path):
    assert_replays(minari.MinariDataset(shutil.copytree(TESTS / "stored/dataset/small-v0/data", tmp_path / "data")))


def test_the_example_learns_from_random_prices(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["learn_offline.py", "150", "200"])
    runpy.run_path(str(TESTS.parent / "examples/learn_offline.py"), run_name="__main__")
    scores = dict(re.findall(r"(offline-sac|random) +(\S+)", capsys.readouterr().out))
    assert float(scores["random"]) < 0 < 0.4 < float(scores["offline-sac"])
