"""The model-based policy beside the optimum and the rules, and the hard tasks."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import agents
from agents.reference.rules import SchedulePolicy
from agents.reference.score_one import score_one
from benchmarks.measuring import Table, row
from evcs_gym import Scenario, evaluate, load_scenario
from evcs_gym.evaluation import half_width

RULES = ("current", "flat", "time-of-use", "threshold", "queue-rule")


def _cpu_timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def _returns(name: str, scenario: Scenario, episodes: int) -> np.ndarray:
    return evaluate(agents.load_policy(name, scenario), scenario, episodes).returns


def _scorer(scenario: Scenario, episodes: int) -> Callable[[np.ndarray], tuple[float, str]]:
    """Return a function from a policy's returns to its score, and to that score as text with its 95% interval."""
    best, flat = score_one(scenario), _returns("flat", scenario, episodes)
    top = evaluate(best.policy, scenario, episodes).returns if best.policy else np.full(episodes, best.value)

    def score(returns: np.ndarray) -> tuple[float, str]:
        mean = float((returns - flat).mean() / (top - flat).mean())
        error = half_width(returns - flat - mean * (top - flat)) / (top - flat).mean()
        return mean, f"{mean:.3f} ± {error:.3f}" if error >= 5e-4 else f"{mean:.3f}"

    return score


def against_the_optimum() -> Table:
    agents.solve_optimal("TwoStations", levels=3)  # compiles
    agents.solve_model_based(load_scenario("NguyenDupuis").scaled(demand=0.5))
    rows = []
    for name, episodes in (("NguyenDupuis", 10_000), ("Boulder", 10_000), ("City", 50)):
        scenario = load_scenario(name)
        policy, seconds = _cpu_timed(partial(agents.solve_model_based, scenario))
        _, exact_seconds = _cpu_timed(partial(agents.solve_optimal, scenario))
        score, text = _scorer(scenario, episodes)(evaluate(policy, scenario, episodes).returns)
        measured = f"score {text}, solved in {seconds:.2f} s (`optimal`: {exact_seconds:.1f} s)"
        case = f"{name}, {len(scenario.stations):,} stations, {episodes:,} days"
        rows.append(row(case, measured, "0.99, 20 s", score >= 0.99 and seconds < 20))
    return rows


def _against_the_rules(name: str, episodes: int) -> Table:
    scenario = load_scenario(name)
    ours = _returns("model-based", scenario, episodes)
    rows = [row("`model-based`", f"return {ours.mean():,.1f} ± {half_width(ours):,.1f}")]
    for rule in RULES:
        gap = ours - _returns(rule, scenario, episodes)
        text = f"{gap.mean():,.1f} ± {half_width(gap):,.1f} less"
        rows.append(row(f"`{rule}`", text, "below model-based", gap.mean() > half_width(gap)))
    return rows


def shenzhen() -> Table:
    rows, scenario = _against_the_rules("Shenzhen", 2000), load_scenario("Shenzhen")
    _, text = _scorer(scenario, 2000)(_returns("model-based", scenario, 2000))
    return [*rows, row("`upper_bound`", f"{agents.upper_bound(scenario):,.0f}, of which `model-based` scores {text}")]


def hard_tasks() -> Table:
    rows = []
    for name, episodes, ignoring, entry in (
        ("HiddenDemand", 20_000, "memoryless", "thompson"),
        ("UnknownElasticity", 10_000, "memoryless", "thompson"),
        ("Overflow", 20_000, "decentralized", "model-based"),
    ):
        scenario = load_scenario(name)
        score, best = _scorer(scenario, episodes), score_one(scenario)
        (low, low_text), (high, high_text) = (score(_returns(p, scenario, episodes)) for p in (ignoring, entry))
        measured = f"{best.kind} {best.value:,.1f}; `{ignoring}` scores {low_text}, `{entry}` {high_text}"
        rows.append(row(f"{name}, {episodes:,} episodes", measured, "0.7, half", low <= 0.7 and high >= (1 + low) / 2))
    return rows


def two_operators() -> Table:
    scenario = load_scenario("TwoOperators")
    cartel = agents.solve_optimal(scenario)
    responses: Any = cartel
    for operator in ("red", "blue") * 6:
        responses = agents.exploitability(responses, scenario).best_responses[operator]
    policies = {
        "Both at the middle price": SchedulePolicy(np.zeros((1, 2))),
        "`optimal`, as if one owner had both": cartel,
        "Six best responses each, in turns": responses,
    }
    results = {name: agents.exploitability(policy, scenario) for name, policy in policies.items()}
    return [
        {"Prices": name}
        | {f"Return of {operator}": f"{value:,.1f}" for operator, value in result.returns.items()}
        | {"Exploitability": f"{result.total:.1f}"}
        for name, result in results.items()
    ]


SECTIONS = {
    "model-based-optimum": against_the_optimum,
    "model-based-shenzhen": shenzhen,
    "model-based-boulder": partial(_against_the_rules, "Boulder-v1", 2000),
    "hard-tasks": hard_tasks,
    "two-operators": two_operators,
}
