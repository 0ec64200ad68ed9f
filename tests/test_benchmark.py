import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from builders import constant, network, station

import agents
from agents.benchmark import writing
from agents.benchmark.plain import PLAIN
from agents.benchmark.scores import score
from evcs_gym import InputError, evaluate, save_scenario, synthetic_city
from evcs_gym.jobs.executors import open_executor, run_jobs
from evcs_gym.jobs.pickling import dumps

SMALL = network(station(arrivals_per_hour=[8, 30], price_sensitivity=20), name="=small/../x")
QUICK = {"episodes": 200, "robustness": False, "steps": 1000, "rounds": 2, "validation_episodes": 50}


def seeded(scenario, seed):
    return constant(scenario, seed / 4)


def slow(scenario, seed):
    time.sleep(0.5)
    return seeded(scenario, seed)


@pytest.fixture(autouse=True)
def figures_only_for_the_command(request, monkeypatch):
    """Drawing takes longer than a small benchmark does, and the command's test checks it."""
    if "evcs" not in request.fixturenames:
        for name in ("plot_curves", "plot_profiles", "plot_scores", "save_figure"):
            monkeypatch.setattr(writing, name, lambda *_: None)


def test_a_sweep_scores_keeps_and_survives(tmp_path):
    # Lambdas are sent by value, so the workers need not import this file and its libraries.
    algos = {
        "flat": "flat",
        "optimal": "optimal",
        "mine": lambda scenario, seed: constant(scenario, seed / 4),
        "fixed": constant(SMALL),
        "broken": lambda scenario, seed: 1 / 0,
    }
    result = agents.run_benchmark([SMALL], tmp_path, algos, seeds=2, episodes=200, workers=1)
    assert [failure["error"].split(":")[0] for failure in result.failures] == ["ZeroDivisionError"] * 2
    board = result.leaderboard.set_index(["condition", "algo"])["score"]
    assert (board["nominal", "flat"], board["nominal", "optimal"]) == (0, 1)
    busier = SMALL.scaled(demand=1.2)
    policies = (constant(SMALL), agents.load_policy("flat", busier), agents.load_policy("optimal", busier))
    fixed, flat, best = (evaluate(policy, busier, 200, result.test_seed).mean_return for policy in policies)
    assert board["demand +20%", "fixed"] == pytest.approx((fixed - flat) / (best - flat))
    assert pd.read_csv(tmp_path / "leaderboard.csv")["scenario"][0] == "'=small/../x"

    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*/result.json")}
    assert len(kept) == 4 + 5
    del algos["broken"]
    again = agents.run_benchmark([SMALL], tmp_path, algos, seeds=3, episodes=200, workers=0)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    assert len(again.runs) == len(result.runs) + 4
    assert (result.reused, again.reused) == (0, 9) and "Reused 9 of 10 results" in again.notes[-1]
    assert again.runs.query("not reused")["seed"].unique().tolist() == [2]


def stored_run(algo, seed, value, scenario="s", learns=True):
    test = {"blocks": [value - 1, value + 1], "served": 0, "qos_violations": 0}
    labels = {"scenario": scenario, "algo": algo, "seed": seed, "learns": learns}
    return labels | {"steps": 0, "seconds": 0, "curve": [], "tests": {"nominal": test}}


def stored_baselines(scenario="s", against="optimum", best=20):
    return {
        "scenario": scenario,
        "condition": "nominal",
        "against": against,
        "flat": [9, 11],
        "best": [best - 1, best + 1],
    }


def test_scores_are_interquartile_means_against_the_best_known():
    runs = [stored_run("x", seed, value) for seed, value in enumerate([-50, 12, 14, 19, 20])]
    row = score([stored_baselines(against="best known", best=15), *runs], []).leaderboard.iloc[0]
    assert row["score"] == pytest.approx((2 + 4 + 9) / 3 / 10)
    assert row["low"] < 0 < row["score"] < row["high"] <= 1


def test_scenarios_weigh_alike_and_one_run_has_no_interval():
    results = [stored_baselines("easy"), stored_baselines("hard")]
    results += [stored_run("x", seed, 19 + seed / 7, "easy") for seed in range(8)]
    results += [stored_run("x", seed, value, "hard") for seed, value in enumerate([11, 13])]
    for scenario in ("easy", "hard"):
        results += [stored_run("once", 0, 15, scenario), stored_run("rule", 0, 12, scenario, learns=False)]
    benchmark = score(results, [])
    overall = benchmark.overall.set_index("algo")
    assert overall["score"].to_dict() == pytest.approx({"x": (0.95 + 0.2) / 2, "once": 0.5, "rule": 0.2})
    assert overall.loc["x", "low"] < 0.575 < overall.loc["x", "high"]
    assert overall.loc[["once", "rule"], "low"].isna().all()
    assert benchmark.leaderboard.query("algo == 'once'")["low"].isna().all()
    assert {line.split()[1] for line in writing.markdown(benchmark).splitlines() if " to " in line} == {"x"}


def test_a_score_above_the_optimum_is_pointed_out():
    notes = score([stored_baselines(), stored_run("fair", 0, 20), stored_run("seer", 0, 23)], []).notes
    assert len(notes) == 1 and "seer scores clearly above 1" in notes[0]


def quickly(folder, entries, scenario=SMALL, **options):
    options = {"seeds": 1, "episodes": 20, "robustness": False, "workers": 0} | options
    return agents.run_benchmark([scenario], folder, entries, **options)


def test_no_entry_trains_on_the_test_days(tmp_path):
    def first_days(seed):
        return evaluate(constant(SMALL), SMALL, 20, seed).mean_return

    trained = []

    def entry(scenario, seed):
        trained.append(first_days(seed))
        return constant(scenario)

    result = quickly(tmp_path, {"mine": entry}, seeds=3)
    assert result.runs["mean_return"].tolist() == pytest.approx([first_days(result.test_seed)] * 3)
    assert len(trained) == 3 and first_days(result.test_seed) not in trained
    assert result.test_seed >= 2**32


def test_a_changed_entry_runs_again(tmp_path):
    def make(level):
        return lambda scenario, seed: constant(scenario, level)

    results = [quickly(tmp_path, {"mine": make(level)}) for level in (0.5, -1.0, 0.5)]
    first, second, third = (result.runs.iloc[0] for result in results)
    assert first["score"] == third["score"] != second["score"]
    assert (first["reused"], second["reused"], third["reused"]) == (False, False, True)

    scores = []
    for factor in (1.5, -9.0):  # as in a notebook, where a class has no file
        cell = {"__name__": "notebook"}
        exec(f"class Surge:\n def predict(self, x, deterministic): return {factor} + x[..., 1::2], None", cell)
        scores.append(quickly(tmp_path, {"surge": cell["Surge"]()}).leaderboard["score"][0])
    assert scores[0] != scores[1]


def test_what_cannot_be_identified_or_sent_runs_here_every_time(tmp_path):
    lock = threading.Lock()
    entries = {"locked": lambda scenario, seed: lock and constant(scenario)}
    quickly(tmp_path, entries)
    with pytest.warns(UserWarning, match="runs in this process"):
        result = quickly(tmp_path, entries, workers=1)
    assert not result.runs["reused"].item() and "Never reused" in result.notes[-1]


def test_a_failed_run_does_not_fall_back_on_its_old_result(tmp_path, monkeypatch):
    entries = {"mine": lambda scenario, seed: constant(scenario, float(os.getenv("LEVEL")))}
    monkeypatch.setenv("LEVEL", "0")
    assert len(quickly(tmp_path, entries).runs) == 1
    monkeypatch.delenv("LEVEL")
    result = quickly(tmp_path, entries, force=True)
    assert len(result.failures) == 1 and result.runs.empty


def test_ctrl_c_stops_at_once_and_keeps_what_is_finished(tmp_path):
    def interrupted(scenario, seed):
        if seed == 1:
            signal.raise_signal(signal.SIGINT)
        return constant(scenario)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            quickly(tmp_path, {"mine": interrupted}, seeds=3)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(list(tmp_path.glob("runs/*mine*/result.json"))) == 1


@pytest.mark.filterwarnings("ignore:.*outside the generalist")
def test_trained_models_and_a_generalists_folder_are_entries(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    model = PPO("MlpPolicy", VecNormalize(agents.SB3VecEnv(SMALL, 4)), n_steps=16, verbose=1).learn(64)
    folder = Path(__file__).parent / "stored/format-1/generalist"
    result = quickly(tmp_path, {"model": model, "folder": folder})
    expected = [evaluate(policy, SMALL, 20, result.test_seed) for policy in (model, agents.load_policy(folder, SMALL))]
    assert result.runs["mean_return"].tolist() == pytest.approx([each.mean_return for each in expected])
    sent = pickle.loads(dumps(model))
    np.testing.assert_array_equal(evaluate(sent, SMALL, 20, result.test_seed).returns, expected[0].returns)


def test_the_two_tracks(tmp_path):
    def trained_for(steps):
        return SimpleNamespace(predict=constant(SMALL).predict, num_timesteps=steps)

    entries = {name: name for name in (*PLAIN, "flat")}
    entries |= {"declared": trained_for(200_000), "too long": trained_for(500_000), "undeclared": trained_for(10)}
    result = quickly(tmp_path, entries, plain=["declared", "too long"], steps=1600)
    assert result.leaderboard.groupby("track")["algo"].agg(list).to_dict() == {
        "plain": [*PLAIN, "declared"],
        "informed": ["too long", "undeclared"],
        "reference": ["flat"],
    }
    assert result.leaderboard["steps"][:3].tolist() == [1600] * 3
    assert "**Plain track**" in (tmp_path / "leaderboard.md").read_text()
    with pytest.raises(InputError, match="cannot be on the plain track"):
        quickly(tmp_path, ["td3"], plain=["td3"])


def test_a_doubt_about_an_entry_is_kept_with_its_score(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    PPO("MlpPolicy", VecNormalize(agents.SB3VecEnv(SMALL, 4)), n_steps=16, n_epochs=1).learn(64).save(tmp_path / "m")
    entries = {"lost": PPO.load(tmp_path / "m", env=agents.SB3VecEnv(SMALL))}
    with pytest.warns(UserWarning, match="scored without it"):
        first = quickly(tmp_path / "out", entries)
    again = quickly(tmp_path / "out", entries)
    assert again.reused == 2 and "the score of lost is in doubt" in first.notes[0] == again.notes[0]


def test_a_misspelt_argument_is_refused(tmp_path):
    with pytest.raises(InputError, match="did you mean 'episodes'"):
        agents.run_benchmark([SMALL], tmp_path, ["flat"], episode=20)
    with pytest.raises(InputError, match="`algos` takes a list"):
        agents.run_benchmark([SMALL], tmp_path, "flat")


def test_a_crash_spares_the_job_that_runs_beside_it(tmp_path):
    crashed = tmp_path / "crashed"

    def crash():
        crashed.touch()
        os._exit(1)

    def outlast():
        deadline = time.monotonic() + 60
        while not crashed.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(0.3)
        return "finished"

    with open_executor(workers=2) as executor:
        futures = dict(run_jobs(executor, {"outlast": outlast, "crash": crash, "next": lambda: "finished"}))
    assert futures["outlast"].result() == futures["next"].result() == "finished"
    assert "died" in str(futures["crash"].exception())


def test_jobs_that_a_cluster_cancels_are_failures():
    class Cancelling(Executor):
        def submit(self, fn):
            future = Future()
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    ((key, future),) = run_jobs(Cancelling(), {"job": print})
    assert key == "job" and "cancelled" in str(future.exception())


def test_against_a_bound_the_interval_is_as_wide_as_the_days_make_it(tmp_path):
    city = synthetic_city(8, chargers_per_station=3)
    morning = [each.replace(arrivals_per_hour=each.arrivals_per_hour[7:11]) for each in city.stations]
    coupled = city.replace(stations=morning, energy={})
    result = agents.run_benchmark(
        [coupled], tmp_path, {"x": constant(coupled)}, episodes=75, robustness=False, workers=0
    )
    row = result.leaderboard.iloc[0]
    ours, flat = (
        evaluate(policy, coupled, 75, result.test_seed).returns
        for policy in (constant(coupled), agents.load_policy("flat", coupled))
    )
    room = agents.upper_bound(coupled) - flat
    error = (ours - flat - row["score"] * room).std(ddof=1) / np.sqrt(75) / room.mean()
    assert row["against"] == "upper bound"
    assert row["high"] - row["low"] == pytest.approx(2 * 1.96 * error, rel=0.4)


def test_the_command_takes_a_function_and_says_what_does_not_apply(evcs, tmp_path):
    save_scenario(SMALL.replace_stations(service={"distribution": "fixed"}), "s.toml")
    flags = ["--seeds", 2, "--episodes", 200, "--steps", 1000, "--no-robustness", "--workers", 0, "--out", "b"]
    result = evcs("benchmark", "--scenarios", "s.toml", "--algos", "td3", "optimal,test_benchmark:seeded", *flags)
    assert {(row["algo"], row["against"]) for row in result["leaderboard"]} == {
        ("td3", "best known"),
        ("test_benchmark:seeded", "best known"),
    }
    assert "not exponential" in result["notes"][0]
    assert {"curves.png", "profiles.png", "scores.png", "leaderboard.md"} < {
        path.name for path in (tmp_path / "b").iterdir()
    }
    assert "did you mean 'td3'" in evcs("benchmark", "--algos", "td4", code=2)


def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    algos = {"slow": slow, "td3": "td3"}
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
        )
        client = stack.enter_context(Client(cluster, set_as_default=False))
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        flags = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = os.environ | {"PYTHONPATH": str(Path(agents.__file__).parents[1])}  # so `slow` must be sent
        workers = [subprocess.Popen([*command, *flags], env=environment, stderr=subprocess.DEVNULL) for _ in range(2)]
        for worker in workers:
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        client.wait_for_workers(2, timeout=60)

        def kill_one(done, _):
            if done == 1:
                workers[0].kill()

        remote = agents.run_benchmark(
            [SMALL], tmp_path / "a", algos, seeds=2, scheduler=cluster.scheduler_address, progress=kill_one, **QUICK
        )
        assert len(client.nthreads()) == 1
    local = agents.run_benchmark([SMALL], tmp_path / "b", algos, seeds=2, workers=0, **QUICK)
    assert len(remote.runs) == 4
    np.testing.assert_array_equal(remote.runs["score"], local.runs["score"])
