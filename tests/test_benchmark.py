import os
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from builders import constant, network, station
from distributed import Client, LocalCluster

import agents
from agents.benchmark.scores import score
from evcs_gym import evaluate, save_scenario, synthetic_city

SMALL = network(station(arrivals_per_hour=[8, 30], price_sensitivity=20), name="=small/../x")
QUICK = {"episodes": 200, "robustness": False, "steps": 2000, "rounds": 2}


def seeded(scenario, seed):
    return constant(scenario, seed / 4)


def crashing(scenario, seed):
    return os._exit(1) if seed == 0 else 1 / 0


def slow(scenario, seed):
    time.sleep(1)
    return seeded(scenario, seed)


def test_a_sweep_scores_keeps_and_survives(tmp_path):
    algos = {"flat": "flat", "optimal": "optimal", "mine": seeded, "fixed": constant(SMALL), "broken": crashing}
    result = agents.run_benchmark([SMALL], tmp_path, algos, seeds=2, episodes=200)
    assert sorted(failure["error"].split(":")[0] for failure in result.failures) == [
        "RuntimeError",
        "ZeroDivisionError",
    ]
    board = result.leaderboard.set_index(["condition", "algo"])["score"]
    assert (board["nominal", "flat"], board["nominal", "optimal"]) == (0, 1)
    busier = SMALL.scaled(demand=1.2)
    policies = (constant(SMALL), agents.load_policy("flat", busier), agents.load_policy("optimal", busier))
    fixed, flat, best = (evaluate(policy, busier, 200).mean_return for policy in policies)
    assert board["demand +20%", "fixed"] == pytest.approx((fixed - flat) / (best - flat))
    assert pd.read_csv(tmp_path / "leaderboard.csv")["scenario"][0] == "'=small/../x"

    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*/result.json")}
    assert len(kept) == 4 + 5
    del algos["broken"]
    again = agents.run_benchmark([SMALL], tmp_path, algos, seeds=3, episodes=200, workers=0)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    assert len(again.runs) == len(result.runs) + 4


def test_scores_are_interquartile_means_against_the_best_known():
    def run(algo, seed, value):
        test = {"blocks": [value - 1, value + 1], "served": 0, "qos_violations": 0}
        return {
            "scenario": "s",
            "algo": algo,
            "seed": seed,
            "steps": 0,
            "seconds": 0,
            "curve": [],
            "tests": {"nominal": test},
        }

    yardstick = {"scenario": "s", "condition": "nominal", "against": "best known", "flat": [9, 11], "best": [14, 16]}
    row = score([yardstick, *(run("x", k, v) for k, v in enumerate([-50, 12, 14, 19, 20]))], []).leaderboard.iloc[0]
    assert row["score"] == pytest.approx((2 + 4 + 9) / 3 / 10)
    assert row["low"] < 0 < row["score"] < row["high"] <= 1


def test_against_a_bound_the_interval_is_as_wide_as_the_days_make_it(tmp_path):
    coupled = synthetic_city(8, chargers_per_station=3)
    result = agents.run_benchmark(
        [coupled], tmp_path, {"x": constant(coupled)}, episodes=75, robustness=False, workers=0
    )
    row = result.leaderboard.iloc[0]
    ours, flat = (
        evaluate(policy, coupled, 75).returns for policy in (constant(coupled), agents.load_policy("flat", coupled))
    )
    room = agents.upper_bound(coupled) - flat
    error = (ours - flat - row["score"] * room).std(ddof=1) / np.sqrt(75) / room.mean()
    assert row["against"] == "upper bound"
    assert row["high"] - row["low"] == pytest.approx(2 * 1.96 * error, rel=0.4)


def test_the_command_takes_a_function_and_says_what_does_not_apply(evcs, tmp_path):
    save_scenario(SMALL.replace_stations(service={"distribution": "fixed"}), "s.toml")
    flags = ["--seeds", 2, "--episodes", 50, "--steps", 1000, "--no-robustness", "--workers", 0, "--out", "b"]
    result = evcs("benchmark", "--scenarios", "s.toml", "--algos", "td3", "optimal,test_benchmark:seeded", *flags)
    assert {(row["algo"], row["against"]) for row in result["leaderboard"]} == {
        ("td3", "best known"),
        ("test_benchmark:seeded", "best known"),
    }
    assert "not exponential" in result["notes"][0]
    assert {"curves.png", "profiles.png", "leaderboard.md"} < {path.name for path in (tmp_path / "b").iterdir()}
    assert "did you mean 'td3'" in evcs("benchmark", "--algos", "td4", code=2)


def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_is_killed(tmp_path):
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
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        workers = [subprocess.Popen([*command, *flags], env=environment, stderr=subprocess.DEVNULL) for _ in range(2)]
        for worker in workers:
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        client.wait_for_workers(2, timeout=60)

        def kill_one(done, _):
            if done == 1:
                workers[0].kill()

        remote = agents.run_benchmark(
            [SMALL], tmp_path / "a", algos, seeds=3, scheduler=cluster.scheduler_address, progress=kill_one, **QUICK
        )
        assert len(client.nthreads()) == 1
    local = agents.run_benchmark([SMALL], tmp_path / "b", algos, seeds=3, workers=0, **QUICK)
    assert len(remote.runs) == 6
    np.testing.assert_array_equal(remote.runs["score"], local.runs["score"])
