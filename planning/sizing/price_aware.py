"""Sizing with the pricing policy in the loop: the most profit after capital cost, within the QoS targets."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_gym.coupling import overflow_links, price_links
from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError
from evcs_gym.evaluation import Evaluation, Progress, evaluate, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.scenario.fields import Positive, Share, Table
from planning.costs import capital_costs, cost_notes, equipment_costs
from planning.economics import FlatPrices, Lifetime, affordable_episodes, outcome_rows, station_profit
from planning.results import InfeasibleError, Plan, Status
from planning.sizing.sizes import charger_range, most_places, resized, station_rows

PolicySource = Policy | Callable[[Scenario], Policy]
"""A policy, or a function that makes one for each candidate."""

_PRICE_LEVELS = 20


class PriceAwareOptions(Table):
    lifetime: Lifetime = Lifetime()
    episodes: Annotated[int, Field(ge=2)] | None = None
    """Days on which all candidates are compared; the winner is confirmed on four times as many others."""
    qos_tolerance: Share = 0.01
    """How far pooled QoS may be below target in a slot."""
    time_limit: Positive = 120.0
    """Seconds for the search."""


def policy_for(source: PolicySource) -> Callable[[Scenario], Policy]:
    """Policies with `for_scenario` are moved to each candidate, and those marked `tied_to_network` are refused."""
    if hasattr(source, "for_scenario"):
        return source.for_scenario
    if getattr(source, "tied_to_network", False):
        raise InputError(
            "this policy was made for one network's sizes and cannot price others; use 'generalist', a named rule, "
            "or --retrain (in Python, pass a function that makes a policy for a scenario)"
        )
    return (lambda _: source) if isinstance(source, Policy) else source


@dataclass(frozen=True, eq=False)
class _Trial:
    point: np.ndarray
    """(stations, 3): chargers, waiting places, and the level of the flat price if there is no policy."""
    scenario: Scenario
    policy: Policy
    profit: np.ndarray
    shortfall: np.ndarray
    """Of each station: drivers by which its slots miss the target."""

    @property
    def merit(self) -> tuple[float, float]:
        return -float(self.shortfall.sum()), float(self.profit.sum())


class Candidates:
    """Simulates sizes on common random numbers. Without a policy, flat prices are part of the search."""

    def __init__(
        self, scenario: Scenario, make: Callable[[Scenario], Policy] | None, options: PriceAwareOptions, seed: int
    ) -> None:
        self._scenario, self._make, self._options, self._seed = scenario, make, options, seed
        self.episodes = options.episodes or affordable_episodes(scenario, 3e5)
        bounds = [[charger_range(s), (0, most_places(s)), (0, 0 if make else _PRICE_LEVELS)] for s in scenario.stations]
        self._low, self._high = np.moveaxis(np.array(bounds), 2, 0)
        self.tried: dict[bytes, _Trial] = {}

    def trial(self, point: np.ndarray) -> _Trial:
        point = np.clip(point, self._low, self._high)
        if point.tobytes() not in self.tried:
            sized = resized(self._scenario, point[:, :2])
            policy = self._make(sized) if self._make else FlatPrices(2 * point[:, 2] / _PRICE_LEVELS - 1)
            result = evaluate(policy, sized, self.episodes, self._seed)
            profit = station_profit(result) - self._options.lifetime.per_episode(capital_costs(sized), sized)
            self.tried[point.tobytes()] = _Trial(point, sized, policy, profit, self.shortfall(result))
        return self.tried[point.tobytes()]

    def shortfall(self, result: Evaluation) -> np.ndarray:
        """Slots with under 100 simulated drivers are left out: their QoS is mostly chance."""
        drivers = result.means["arrivals"]
        gaps = (self._scenario.qos_targets - self._options.qos_tolerance - result.pooled_qos).clip(0)
        return (gaps * drivers * (drivers * len(result.returns) >= 100)).sum(axis=0)

    def best(self, start: np.ndarray, deadline: float) -> _Trial:
        """Pattern search. All stations take each step at once and each keeps its best; the whole must then agree."""
        current, count = self.trial(start), len(start)
        coupled = count > 1 and (price_links(self._scenario).nnz or overflow_links(self._scenario).nnz)
        wide = itertools.product((-1, 0, 1), range(-3, 4)) if self._make else itertools.product((-1, 0, 1), (-2, 0, 2))
        moves = np.array([(c, b, p) for c, b in wide for p in ((0,) if self._make else (-2, -1, 0, 1, 2))])
        axes = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
        stride = np.column_stack([np.maximum(start[:, 0] // 5, 1), np.full(count, 2), np.full(count, 3)])
        for steps in (axes[:, None] * stride, axes, moves):
            while time.monotonic() < deadline:
                trials = [current, *(self.trial(current.point + step) for step in steps if time.monotonic() < deadline)]
                own = [max(trials, key=lambda t: (-t.shortfall[i], t.profit[i])).point[i] for i in range(count)]
                trials.append(self.trial(np.array(own)))
                if coupled:  # a station's own gain may be another's loss
                    trials += [
                        self.trial(np.where(np.arange(count)[:, None] == i, own, current.point))
                        for i in range(min(count, 20))
                        if time.monotonic() < deadline
                    ]
                if (better := max(trials, key=lambda t: t.merit)) is current:
                    break
                current = better
        return current

    def confirmed(self, trial: _Trial, seed: int) -> _Trial:
        """Add chargers where other days show that the winner met its targets by luck."""
        for _ in range(10):
            short = self.shortfall(evaluate(trial.policy, trial.scenario, 4 * self.episodes, seed)) > 0
            if (more := self.trial(trial.point + np.outer(short, (1, 0, 0)))) is trial:
                break
            trial = more
        return trial


def size_with_policy(
    scenario: ScenarioLike,
    policy: PolicySource | None,
    options: PriceAwareOptions | None = None,
    *,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Chargers and waiting places under `policy`, beside the best plan under flat prices (which None asks for).

    The search starts from the scenario's sizes. The plan's objective is `profit`, unless it was `grid`.
    """
    scenario, options, started = load_scenario(scenario), options or PriceAwareOptions(), time.monotonic()
    check_seed(seed)
    scenario = scenario if scenario.objective == "grid" else scenario.replace(objective="profit")
    makers = {"flat prices": None} | ({} if policy is None else {"policy": policy_for(policy)})
    start, winners, tried = np.array([(s.chargers, s.waiting_places, 6) for s in scenario.stations]), {}, 0
    for number, (label, make) in enumerate(makers.items(), 1):
        candidates = Candidates(scenario, make, options, 3 * seed + 2**40)
        deadline = started + options.time_limit * number / len(makers)
        best, timed_out = candidates.best(start, deadline), time.monotonic() > deadline
        winners[label] = winner = candidates.confirmed(best, 3 * seed + 2**40 + 1)
        start, tried = winner.point, tried + len(candidates.tried)
        if progress:
            progress(number, len(makers))
    if winner.shortfall.any() and not timed_out:
        name = scenario.names[int(winner.shortfall.argmax())]
        raise InfeasibleError(
            f"no size that fits at {name!r} meets its qos_target; lower it or raise the site's limits"
        )
    outcomes = {label: outcome_rows(t.policy, t.scenario, options.lifetime, seed) for label, t in winners.items()}
    gains = outcomes[label][1] - outcomes["flat prices"][1]
    facts = {
        "capital_cost": float(equipment_costs(winner.scenario).sum()),
        "gain_over_flat": float(gains.mean()),
        "gain_ci95": half_width(gains),
        "candidates": tried,
        "targets_met": not winner.shortfall.any(),
    }
    comparison = [
        {"measure": rows[0]["measure"]}
        | {
            f"{name}{suffix}": row[key]
            for name, row in zip(outcomes, rows, strict=True)
            for suffix, key in (("", "mean"), (" ci95", "ci95"))
        }
        for rows in zip(*(rows for rows, _ in outcomes.values()), strict=True)
    ]
    flat = winners["flat prices"]
    beside = [
        row
        | {
            "flat_chargers": c,
            "flat_waiting_places": b,
            "flat_price": float(np.interp(p, (0, _PRICE_LEVELS), s.price_range)),
        }
        for row, s, (c, b, p) in zip(station_rows(winner.scenario), scenario.stations, flat.point.tolist(), strict=True)
    ]
    notes = (
        "Profit is revenue less energy, demand charge and capital, for one episode; the comparison is on fresh days.",
        f"Capital is spread over {options.lifetime.years} years at {options.lifetime.interest:.0%}. Pooled QoS may be "
        f"{options.qos_tolerance:g} below target in a slot.",
        *cost_notes(scenario),
    )
    status = Status(float(best.profit.sum()), None, time.monotonic() - started, timed_out=timed_out)
    return Plan(winner.scenario, "price-aware", status, facts, {"stations": beside, "comparison": comparison}, notes)
