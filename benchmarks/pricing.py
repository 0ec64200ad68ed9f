"""Training times and scores."""

import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import agents
from agents.budget import episodes_for
from agents.features import build_encoder
from agents.generalist.networks import random_network
from agents.generalist.policy import OBJECTIVES
from agents.generalist.training import pooled_score
from agents.learning.report import report_run
from agents.reference.rules import SchedulePolicy
from benchmarks.measuring import ROOT, Table, in_turns, row, timed
from evcs_gym import BUILTIN, evaluate, load_scenario
from evcs_gym.plots import plot_day, save_figure

RUNS = ROOT / "runs/leaderboard"


def _scored(name: str, folder: Path, seconds: float) -> tuple[float, float, float, object]:
    ours, flat, best = (
        evaluate(agents.load_policy(policy, name), name, 10_000) for policy in (folder, "flat", "optimal")
    )
    return (
        ours.mean_return,
        (ours.mean_return - flat.mean_return) / (best.mean_return - flat.mean_return),
        seconds,
        ours,
    )


def _default_td3(name: str) -> list[tuple[float, float, float, object]]:
    """The leaderboard's own five runs."""
    seconds = agents.run_benchmark([name], RUNS, ["td3"]).runs.groupby("seed")["seconds"].first()
    newest = [
        max(RUNS.glob(f"runs/{name}-td3-{seed}-*"), key=lambda path: path.stat().st_mtime) for seed in seconds.index
    ]
    return [_scored(name, folder, took) for folder, took in zip(newest, seconds, strict=True)]


def training() -> Table:
    rows = []
    for name, least, score in (("TwoStations", 4.17, 0.98), ("TwoStationsCoupled", 2.77, 0.97)):
        optimum, seconds = timed(partial(agents.solve_optimal, name))
        rows.append(row(f"{name}: `optimal`", f"value {optimum.value:.3f} in {seconds:.1f} s", "30 s", seconds <= 30))
        runs = _default_td3(name)
        low, high = np.min([run[:3] for run in runs], axis=0), np.max([run[:3] for run in runs], axis=0)
        measured = (
            f"return {low[0]:.3f} to {high[0]:.3f}, score {low[1]:.3f} to "
            f"{high[1]:.3f}, {low[2]:.0f} to {high[2]:.0f} s"
        )
        rows.append(
            row(
                f"{name}: TD3, 5 seeds",
                measured,
                f"{least}, {score}, 120 s",
                low[0] >= least and low[1] >= score and high[2] <= 120,
            )
        )
        if name == "TwoStations":
            rows.append(
                row(
                    "The same, against the stretch goal",
                    f"score {low[1]:.3f} in {high[2]:.0f} s at worst",
                    "0.99 in 30 s",
                    low[1] >= 0.99 and high[2] <= 30,
                )
            )
            save_figure(plot_day(runs[0][3]), ROOT / "docs/day.png")
    return rows


def thesis() -> Table:
    folder = ROOT / "runs/thesis"
    run = agents.resume(folder) if folder.exists() else agents.train("TwoStations", folder, preset="thesis")
    mean_return, score, seconds, _ = _scored("TwoStations", folder, run.history[-1].seconds)
    return [{"Return": f"{mean_return:.3f}", "Score": f"{score:.3f}", "Minutes": f"{seconds / 60:.0f}"}]


def constrained() -> Table:
    rows = []
    for name in ("TwoStations", "NguyenDupuis", "Boulder"):
        with tempfile.TemporaryDirectory() as folder:
            report = report_run(agents.train(load_scenario(name).replace(objective="throughput"), folder))
        best = report.get("constrained_optimum_served")
        rows.append(
            {
                "Scenario": name,
                "Served": f"{report['served']:.1f}",
                "Constrained optimum": f"{best:.1f}" if best else "does not apply",
                "Largest QoS shortfall": f"{report['largest_qos_shortfall']:.3f}",
                "Return": f"{report['mean_return']:.1f}",
                "Flat's return": f"{report['flat']['mean_return']:.1f}",
            }
        )
    return rows


def generalist() -> Table:
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for objective in OBJECTIVES:
            score = pooled_score(partial(agents.load_policy, "generalist"), objective)
            steady = pooled_score(lambda s: SchedulePolicy(build_encoder(s, "shared").steady_actions), objective)
            rows.append(
                row(
                    f"Pooled score, `{objective}`",
                    f"{score:.3f} (the stationary price alone: {steady:.3f})",
                    "0.9",
                    score >= 0.9,
                )
            )
        policies = {
            n: agents.load_policy("generalist", random_network(n, "profit", 0, coupled=0.3)) for n in (100, 1000)
        }
    each = in_turns(
        {n: partial(lambda n: len([policies[n].predict(np.zeros(2 * n + 1)) for _ in range(200)]), n) for n in policies}
    )
    ratio = each[1000] / each[100]
    return [
        *rows,
        row(
            "One decision for 1,000 stations",
            f"{1e3 * each[1000]:.2f} ms, {ratio:.1f}× that for 100",
            "linear",
            ratio <= 12,
        ),
    ]


def pricing_gains() -> Table:
    rows = []
    for name, factor, demand in (
        ("NguyenDupuis", 1, "as shipped"),
        ("Boulder", 0.1, "as logged"),
        ("Boulder", 1, "as shipped"),
        ("Shenzhen", 0.25, "as observed"),
        ("Shenzhen", 1, "as shipped"),
    ):
        scenario = load_scenario(name).scaled(demand=factor)
        best = "generalist" if name == "Shenzhen" else "optimal"
        with warnings.catch_warnings(action="ignore"):
            flat, by_time, by_state = (
                evaluate(agents.load_policy(p, scenario), scenario, episodes_for(scenario, 1e7, 20, 10_000)).mean_return
                for p in ("flat", "time-of-use", best)
            )
        rows.append(
            {
                "Scenario": name,
                "Demand": demand,
                "By time": f"{by_time / flat - 1:+.1%}",
                "By time and state": f"{by_state / flat - 1:+.1%} (`{best}`)",
            }
        )
    return rows


def leaderboard() -> str:
    agents.run_benchmark(BUILTIN, RUNS, seeds=(5, 5, 3, 3, 3))
    for name in ("curves.png", "profiles.png"):
        shutil.copy(RUNS / name, ROOT / "docs" / name)
    return (RUNS / "leaderboard.md").read_text(encoding="utf-8").strip()


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (training, constrained, generalist, pricing_gains, leaderboard, thesis)
}
