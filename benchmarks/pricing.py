"""Training times and scores."""

import tempfile
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.logger import configure

import agents
from agents.features.inputs import build_encoder
from agents.generalist.networks import random_network
from agents.generalist.policy import OBJECTIVES
from agents.generalist.training import pooled_score
from agents.learning.learners import build_learner
from agents.learning.report import report_run
from agents.learning.settings import resolve
from agents.learning.training import own_torch_state
from agents.learning.training_env import TrainingEnv
from agents.reference.rules import SchedulePolicy
from benchmarks.measuring import ROOT, Table, in_turns, row, timed
from evcs_gym import Evaluation, evaluate, load_scenario
from evcs_gym.analysis import episodes_for
from evcs_gym.plots import plot_day, save_figure

_TEST_DAYS = 20_000


def _score(result: Evaluation, name: str) -> float:
    flat, best = (_reference_return(policy, name) for policy in ("flat", "optimal"))
    return (result.mean_return - flat) / (best - flat)


@cache
def _reference_return(policy: str, name: str) -> float:
    return evaluate(agents.load_policy(policy, name), name, _TEST_DAYS).mean_return


def training() -> Table:
    rows = []
    for name, least_score, most_seconds in (("TwoStations", 0.99, 30), ("TwoStationsCoupled", 0.97, 120)):
        scores, times = [], []
        for seed in range(5):
            with tempfile.TemporaryDirectory() as folder:
                run, seconds = timed(partial(agents.train, name, folder, seed=seed))
            result = evaluate(run.policy, name, _TEST_DAYS)
            scores.append(_score(result, name))
            times.append(seconds)
            if (name, seed) == ("TwoStations", 0):
                save_figure(plot_day(result), ROOT / "docs/day.png")
        measured = (
            f"score {np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f}) "
            f"in {min(times):.0f} to {max(times):.0f} s"
        )
        met = min(scores) >= least_score and max(times) <= most_seconds
        rows.append(row(f"{name}, 5 seeds", measured, f"{least_score} in {most_seconds} s", met))
    return rows


def thesis() -> Table:
    folder = ROOT / "runs/thesis"
    run = agents.resume(folder) if folder.exists() else agents.train("TwoStations", folder, preset="thesis")
    score = _score(evaluate(run.policy, "TwoStations", _TEST_DAYS), "TwoStations")
    return [{"Score": f"{score:.3f}", "Minutes": f"{run.history[-1].seconds / 60:.0f}"}]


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

    def decide(stations: int, times: int = 200) -> int:
        for _ in range(times):
            policies[stations].predict(np.zeros(2 * stations + 1))
        return times

    each = in_turns({stations: partial(decide, stations) for stations in policies})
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


def gradient_step() -> Table:
    scenario = load_scenario("TwoStations")
    with tempfile.TemporaryDirectory() as folder, own_torch_state():
        settings = resolve(scenario, "td3", "default", 0, {})
        env = TrainingEnv(scenario, settings, build_encoder(scenario, settings.layout), None)
        learner: Any = build_learner(env, settings, settings.steps)
        learner.set_logger(configure(folder, []))
        learner.learn(50 * env.num_envs)
        trains = {"Stable-Baselines3's `TD3.train`": TD3.train, "The same step, written out": type(learner).train}

        def take_steps(train: Any, steps: int = 50) -> int:
            train(learner, steps, 512)
            return steps

        each = in_turns({name: partial(take_steps, train) for name, train in trains.items()})
    stock = next(iter(each.values()))
    return [{"Gradient step": name, "Relative time": f"{seconds / stock:.2f}"} for name, seconds in each.items()]


def wrappers() -> Table:
    """Score a short training of TD3 behind each combination of wrappers."""
    cases: dict[str, dict[str, Any]] = {
        "None": {"layout": "raw", "control_variate": False},
        "`Features`": {"layout": "joint", "control_variate": False},
        "`Features` and `ControlVariate`": {"layout": "joint"},
        "`StationView`": {"layout": "shared", "control_variate": False},
        "`StationView` and `ControlVariate`": {"layout": "shared"},
    }
    rows = [{"Wrappers": name} for name in cases]
    for name, copies in (("TwoStations", 256), ("Boulder", 12)):
        flat, best = (evaluate(agents.load_policy(p, name), name, 3000).mean_return for p in ("flat", "optimal"))
        for entry, settings in zip(rows, cases.values(), strict=True):
            if settings["layout"] == "shared" and name == "TwoStations":
                entry[name] = "does not apply"  # its reward is a product over the stations
                continue
            effort = {
                "num_envs": copies,
                "steps": 1200 * copies,
                "warmup_steps": 96 * copies,
                "rounds": 1,
                "validation_episodes": 1,
            }
            scores = []
            for seed in range(2):
                with tempfile.TemporaryDirectory() as folder:
                    policy = agents.train(name, folder, seed=seed, hold_qos=False, **effort, **settings).policy
                scores.append((evaluate(policy, name, 3000).mean_return - flat) / (best - flat))
            entry[name] = f"{np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"
    return rows


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (training, gradient_step, wrappers, constrained, generalist, pricing_gains, thesis)
}
