"""Sizing with the pricing policy in the loop: the most profit after capital cost, within the service targets."""

import time
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
from pydantic import Field

from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy, PolicySource, policy_for, policy_on
from evcs_gym.scenario import Positive, Scenario, ScenarioLike, Share, Table, load_scenario
from evcs_gym.simulator import Replay, Search, search_seed
from planning.costs import cost_notes, equipment_costs
from planning.economics.ledger import ledger
from planning.economics.outcome import Lifetime, outcome
from planning.operation.running import FlatPrices, affordable_runs, operate
from planning.sizing.candidates import PRICE_LEVELS, Candidates, Maker, Rules, Trial
from planning.sizing.checking import Checker, ServiceCheck
from planning.sizing.repair import add_capacity
from planning.sizing.sizes import Records, StationSize, size_limits, sizes_of, station_records
from planning.sizing.targets import NO_TARGETS, Targets, limits_of, qos_limits
from planning.solving.results import InfeasibleError, Plan, Record, Status

Sizes = Literal["free", "at-least", "fixed"]

_FLAT, _POLICY = "flat prices", "policy"
_FIRST_PRICE_LEVEL = 6


class PriceAwareOptions(Table):
    """The settings of `size_with_policy`.

    Example:
        >>> PriceAwareOptions(time_limit=30).qos_tolerance
        0.01
    """

    lifetime: Lifetime = Lifetime()
    """The years and the interest over which capital is spread, in place of those in the scenario's costs."""
    episodes: Annotated[int, Field(ge=2)] | None = None
    """Episodes on which all candidates are compared. The winner is confirmed on four times as many others."""
    qos_tolerance: Share = 0.01
    """How far a slot's pooled QoS may be below the station's target."""
    time_limit: Positive = 120.0
    """Seconds for the search."""


@dataclass(frozen=True)
class PriceAwareSummary(Record):
    """The headline numbers of a plan under a policy.

    Attributes:
        capital_cost: The cost of the new chargers and waiting places, with their grid connection.
        gain_over_flat: The plan's profit an episode, less that of the best plan under flat prices.
        gain_ci95: Half the width of the 95% interval of that gain.
        candidates: How many candidates were simulated.
        targets_met: Whether the plan meets every target.
        recommended: `policy` or `flat prices`: the plan that misses fewer targets, or else the one that earns more.
    """

    capital_cost: float
    gain_over_flat: float
    gain_ci95: float
    candidates: int
    targets_met: bool
    recommended: str


@dataclass(frozen=True)
class PricedStation(StationSize):
    """A station as planned, beside its size and its price in the best plan under flat prices."""

    flat_chargers: int
    flat_waiting_places: int
    flat_price: float


@dataclass(frozen=True)
class Comparison(Record):
    """One measure of an episode under flat prices and under the policy, each with half its 95% interval."""

    measure: str
    flat: float = field(metadata={"key": "flat prices"})
    flat_ci95: float = field(metadata={"key": "flat prices ci95"})
    policy: float | None = field(default=None, metadata={"optional": True})
    policy_ci95: float | None = field(default=None, metadata={"key": "policy ci95", "optional": True})


class _Winner(NamedTuple):
    """The best plan under one way of pricing. `searched` is the search's best, before it was confirmed."""

    scenario: Scenario
    policy: Policy
    check: ServiceCheck
    qos_shortfall: np.ndarray
    searched: Trial
    timed_out: bool
    tried: int

    @property
    def missed(self) -> int:
        return int((self.qos_shortfall > 0).sum()) + len(self.check.failures)


def size_with_policy(
    scenario: ScenarioLike,
    policy: PolicySource | None,
    options: PriceAwareOptions | None = None,
    *,
    seed: int = 0,
    progress: Progress | None = None,
    targets: Targets | None = None,
    replay: Replay | None = None,
    sizes: Sizes = "free",
) -> Plan:
    """Find the chargers and waiting places that earn most under a policy, beside the best plan under flat prices.

    Candidates are compared in running operation, by profit after all capital and maintenance. Each station keeps its
    QoS target, and stations and classes keep their own sizing targets. The search starts from the scenario's sizes.

    Args:
        scenario: A Scenario, its file or a built-in id. The plan's objective is `profit`, unless it was `grid`.
        policy: A policy, or a function that makes one for each candidate. None asks for flat prices alone.
        options: The settings of the search.
        seed: Fixes the simulated drivers.
        progress: Called with the searches done and their number.
        targets: The network's throughput and wait, which the plan must keep under the policy.
        replay: The sessions of a log, on which the targets must hold as well.
        sizes: `free` may shrink stations. With `at-least` they only grow, and `targets` also hold at the reference
            prices. With `fixed` only the flat prices are searched, and a missed target is reported without an error.

    Returns:
        The plan under the policy. `facts["recommended"]` says whether the flat plan in its `stations` table is better.

    Raises:
        InfeasibleError: If no size that fits meets the targets.
        InputError: If the policy was made for the present sizes only, and they may change.

    Example:
        >>> plan = size_with_policy("TwoStations", None, PriceAwareOptions(episodes=14), sizes="fixed")
        >>> [row["flat_price"] > 17 for row in plan.tables["stations"]]
        [True, True]
    """
    options, started = options or PriceAwareOptions(), time.monotonic()
    scenario, seed = options.lifetime.applied_to(load_scenario(scenario)), check_seed(seed)
    scenario = scenario if scenario.objective == "grid" else scenario.replace(objective="profit")
    rules = _rules(scenario, options, targets, sizes)
    makers: dict[str, Maker | None] = {_FLAT: None}
    if policy is not None:
        makers[_POLICY] = (lambda plan: policy_on(policy, plan)) if sizes == "fixed" else policy_for(policy)
    winners: dict[str, _Winner] = {}
    start = np.column_stack([sizes_of(scenario), _first_price_levels(scenario)])
    for number, (label, make) in enumerate(makers.items(), 1):
        deadline = started + options.time_limit * number / len(makers)
        winners[label] = winner = _search(scenario, make, rules, start, deadline, seed, replay)
        start[:, :2] = sizes_of(winner.scenario)
        if progress:
            progress(number, len(makers))
    if winner.missed and not winner.timed_out and sizes != "fixed":
        if not winner.qos_shortfall.any():
            raise InfeasibleError(f"no size that fits keeps the targets. {winner.check.failures[0]}")
        name = scenario.names[int(winner.qos_shortfall.argmax())]
        raise InfeasibleError(
            f"no size that fits at {name!r} meets its qos_target; lower it or raise the site's limits"
        )
    status = Status(float(winner.searched.profit.sum()), None, time.monotonic() - started, timed_out=winner.timed_out)
    return _plan(winners, status, options, sizes, seed)


def _rules(scenario: Scenario, options: PriceAwareOptions, targets: Targets | None, sizes: Sizes) -> Rules:
    if sizes not in get_args(Sizes):
        raise InputError(f"{option('sizes')} cannot be {sizes!r}; {suggest(str(sizes), get_args(Sizes))}")
    low = high = given = sizes_of(scenario)
    if sizes != "fixed":
        low, high = size_limits(scenario)
    if sizes == "at-least":
        low, high = np.maximum(low, given), np.maximum(high, given)
    limits = [limit for limit in limits_of(scenario, targets or NO_TARGETS) if limit.binds]
    return Rules(low, high, options.qos_tolerance, limits, sizes == "at-least", options.episodes)


def _first_price_levels(scenario: Scenario) -> np.ndarray:
    """Start from the reference price where a station has one."""
    nearest = np.rint((scenario.reference_actions + 1) / 2 * PRICE_LEVELS).astype(int)
    return np.where([s.reference_price is None for s in scenario.stations], _FIRST_PRICE_LEVEL, nearest)


def _search(
    scenario: Scenario,
    make: Maker | None,
    rules: Rules,
    start: np.ndarray,
    deadline: float,
    seed: int,
    replay: Replay | None,
) -> _Winner:
    """Search, confirm the winner on other days, and repair it until the full check passes."""
    candidates = Candidates(scenario, make, rules, search_seed(Search.EQUIPMENT, 3 * seed))
    searched = candidates.best(start, deadline)
    timed_out = time.monotonic() > deadline
    trial, shortfall = candidates.confirmed(searched, search_seed(Search.EQUIPMENT, 3 * seed + 1))
    checker = Checker([*rules.limits, *qos_limits(scenario, rules.qos_tolerance)], seed, replay)
    plan, policy = trial.scenario, trial.policy
    check = checker(plan, policy)
    if (rules.low < rules.high).any():
        remake = make or (lambda _: trial.policy)
        try:
            if rules.also_at_reference_prices and (sizes_of(plan)[:, 1] > rules.low[:, 1]).any():
                plan = add_capacity(plan, Checker(rules.limits, seed, replay), change_places=False)[0]
            known = check if plan is trial.scenario else None
            plan, check = add_capacity(plan, checker, remake, known, change_places=not rules.also_at_reference_prices)
        except InfeasibleError:  # the check stands as missed, and the caller decides whether that is an error
            plan = trial.scenario
        policy = policy if plan is trial.scenario else remake(plan)
    return _Winner(plan, policy, check, shortfall, searched, timed_out, len(candidates.tried))


def _plan(winners: dict[str, _Winner], status: Status, options: PriceAwareOptions, sizes: Sizes, seed: int) -> Plan:
    """Compare the winners on fresh days, and describe the last of them."""
    flat, winner = winners[_FLAT], winners.get(_POLICY, winners[_FLAT])
    scenario, runs = winner.scenario, affordable_runs(flat.scenario, 2e6, 28)
    outcomes = [outcome(ledger(operate(w.scenario, w.policy, seed, runs=runs))) for w in winners.values()]
    gains = outcomes[-1][1] - outcomes[0][1]
    policy_wins = winner is not flat and (-winner.missed, gains.mean()) >= (-flat.missed, 0)
    summary = PriceAwareSummary(
        capital_cost=float(equipment_costs(scenario).sum()),
        gain_over_flat=float(gains.mean()),
        gain_ci95=half_width(gains),
        candidates=sum(w.tried for w in winners.values()),
        targets_met=not winner.missed,
        recommended=_POLICY if policy_wins else _FLAT,
    )
    comparison = [
        Comparison(measures[0].measure, *(round(value, 9) + 0.0 for m in measures for value in (m.mean, m.ci95)))
        for measures in zip(*(measures for measures, _ in outcomes), strict=True)
    ]
    assert isinstance(flat.policy, FlatPrices)
    stations = [
        PricedStation(
            **vars(record),
            flat_chargers=s.chargers,
            flat_waiting_places=s.waiting_places,
            flat_price=float(np.interp(action, (-1, 1), s.price_range)),
        )
        for record, s, action in zip(
            station_records(scenario), flat.scenario.stations, flat.policy.actions, strict=True
        )
    ]
    short = [repr(name) for name, gap in zip(scenario.names, winner.qos_shortfall, strict=True) if gap > 0]
    notes = [f"Missed: the QoS target of {', '.join(short)}."] if short else []
    priced_away = next(m.mean for m in outcomes[-1][0] if m.measure == "drivers priced away")
    if sizes == "free" and priced_away > 0.5:
        notes.append(
            f"These sizes rely on prices that put off {priced_away:,.0f} drivers an episode. If drivers respond less "
            "than the scenario says, the targets may be missed."
        )
    notes += [
        *winner.check.notes(),
        "Profit is revenue less energy, demand charges, maintenance and capital, for one episode of running operation. "
        "The comparison is on other days than the search.",
        f"Capital is spread over {scenario.costs.years} years at {scenario.costs.interest:.0%}. A slot's QoS may "
        f"be {options.qos_tolerance:g} below its target.",
        *cost_notes(scenario),
    ]
    records: Records = {"stations": stations, "comparison": comparison, "service": winner.check.records()}
    return Plan.of(scenario, "price-aware", status, summary, records, notes)
