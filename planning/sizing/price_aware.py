"""Sizing with the pricing policy in the loop: the most profit after capital cost, within the service targets."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
from pydantic import Field

from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy, PolicySource, policy_for, policy_on
from evcs_gym.scenario import Positive, PriceRules, Scenario, ScenarioLike, Share, Table, load_scenario
from evcs_gym.simulator import Replay, Search, quote, search_seed
from planning.costs import cost_notes, equipment_costs
from planning.economics.ledger import ledger
from planning.economics.outcome import PRICED_AWAY, Lifetime, outcome
from planning.operation.running import USUAL_DAYS, FlatPrices, affordable_runs, operate
from planning.sizing.candidates import PRICE_LEVELS, Candidates, PolicyMaker, Rules, Trial
from planning.sizing.checking import Checker, ServiceCheck
from planning.sizing.repair import add_capacity
from planning.sizing.sizes import Records, StationSize, size_limits, sizes_of, station_records
from planning.sizing.targets import NO_TARGETS, Targets, binding_limits, qos_limits
from planning.solving.results import InfeasibleError, Plan, Record, Status

Sizes = Literal["free", "at-least", "fixed"]

_FIRST_PRICE_LEVEL = 6  # where a station has no reference price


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

    Example:
        >>> plan = size_with_policy("TwoStations", None, PriceAwareOptions(episodes=14), sizes="fixed")
        >>> plan.summary.recommended, plan.summary.gain_over_flat
        ('flat prices', 0.0)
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
    """The best plan under one way of pricing.

    Attributes:
        scenario: The plan, confirmed and repaired.
        policy: What prices it.
        check: Its service against all limits.
        qos_shortfall: How far each station misses its QoS target on the confirming days, in drivers an episode.
        searched: The search's best candidate, before it was confirmed.
        timed_out: Whether the search stopped at its time limit.
        tried: How many candidates were simulated.
    """

    scenario: Scenario
    policy: Policy
    check: ServiceCheck
    qos_shortfall: np.ndarray
    searched: Trial
    timed_out: bool
    tried: int

    @property
    def missed(self) -> int:
        """The number of targets that the plan misses."""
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
        The plan under the policy. Its `summary` is a `PriceAwareSummary`, whose `recommended` says whether the flat
        plan in its `stations` table is better.

    Raises:
        InfeasibleError: If no size that fits meets the targets.
        InputError: If the policy was made for the present sizes only, and they may change.

    Example:
        >>> plan = size_with_policy("TwoStations", None, PriceAwareOptions(episodes=14), sizes="fixed")
        >>> [row["flat_price"] > 17 for row in plan.tables["stations"]]
        [True, True]
    """
    started = time.monotonic()
    options = options or PriceAwareOptions()
    seed = check_seed(seed)
    scenario = options.lifetime.applied_to(load_scenario(scenario))
    if scenario.objective != "grid":
        scenario = scenario.replace(objective="profit")
    rules = _rules(scenario, options, targets, sizes)
    makers: list[PolicyMaker | None] = [None]  # flat prices are searched first, and the policy starts from their sizes
    if policy is not None:
        makers.append(partial(policy_on, policy) if sizes == "fixed" else policy_for(policy))
    winners = []
    start = np.column_stack([sizes_of(scenario), _first_price_levels(scenario)])
    for number, make_policy in enumerate(makers, 1):
        deadline = started + options.time_limit * number / len(makers)
        winners.append(_search(scenario, make_policy, rules, start, deadline, seed, replay))
        start[:, :2] = sizes_of(winners[-1].scenario)
        if progress:
            progress(number, len(makers))
    winner = winners[-1]
    if winner.missed and not winner.timed_out and sizes != "fixed":
        raise _infeasible(winner)
    status = Status(float(winner.searched.profit.sum()), None, time.monotonic() - started, timed_out=winner.timed_out)
    return _plan(winners, status, options, sizes, seed)


def _infeasible(winner: _Winner) -> InfeasibleError:
    if not winner.qos_shortfall.any():
        return InfeasibleError(f"no size that fits keeps the targets. {winner.check.failures[0]}")
    name = winner.scenario.names[int(winner.qos_shortfall.argmax())]
    return InfeasibleError(f"no size that fits at {name!r} meets its qos_target; lower it or raise the site's limits")


def _rules(scenario: Scenario, options: PriceAwareOptions, targets: Targets | None, sizes: Sizes) -> Rules:
    if sizes not in get_args(Sizes):
        raise InputError(f"{option('sizes')} cannot be {sizes!r}; {suggest(str(sizes), get_args(Sizes))}")
    low = high = given = sizes_of(scenario)
    if sizes != "fixed":
        low, high = size_limits(scenario)
    if sizes == "at-least":
        low, high = np.maximum(low, given), np.maximum(high, given)
    limits = binding_limits(scenario, targets or NO_TARGETS)
    return Rules(low, high, options.qos_tolerance, limits, sizes == "at-least", options.episodes)


def _first_price_levels(scenario: Scenario) -> np.ndarray:
    """Start from the reference price where a station has one."""
    nearest = np.rint((scenario.reference_actions + 1) / 2 * PRICE_LEVELS).astype(int)
    return np.where([s.reference_price is None for s in scenario.stations], _FIRST_PRICE_LEVEL, nearest)


def _search(
    scenario: Scenario,
    make_policy: PolicyMaker | None,
    rules: Rules,
    start: np.ndarray,
    deadline: float,
    seed: int,
    replay: Replay | None,
) -> _Winner:
    """Search, confirm the winner on other days, and repair it until the full check passes."""
    candidates = Candidates(scenario, make_policy, rules, search_seed(Search.EQUIPMENT, 3 * seed))
    searched = candidates.best(start, deadline)
    timed_out = time.monotonic() > deadline
    trial, shortfall = candidates.confirmed(searched, search_seed(Search.EQUIPMENT, 3 * seed + 1))
    checker = Checker([*rules.limits, *qos_limits(scenario, rules.qos_tolerance)], seed, replay)
    plan, policy = trial.scenario, trial.policy
    check = checker(plan, policy)
    if (rules.low < rules.high).any():
        remake = make_policy if make_policy else lambda _: trial.policy
        try:
            if rules.needs_check_at_reference_prices(plan):
                plan = add_capacity(plan, Checker(rules.limits, seed, replay), change_places=False)[0]
            known = check if plan is trial.scenario else None
            plan, check = add_capacity(plan, checker, remake, known, change_places=not rules.also_at_reference_prices)
        except InfeasibleError:  # the check stands as missed, and the caller decides whether that is an error
            plan = trial.scenario
        policy = policy if plan is trial.scenario else remake(plan)
    return _Winner(plan, policy, check, shortfall, searched, timed_out, len(candidates.tried))


def _plan(winners: list[_Winner], status: Status, options: PriceAwareOptions, sizes: Sizes, seed: int) -> Plan:
    """Compare the winners on fresh days, and describe the last of them. The first is the one under flat prices."""
    flat, winner = winners[0], winners[-1]
    runs = affordable_runs(flat.scenario, days=USUAL_DAYS)
    outcomes = [outcome(ledger(operate(each.scenario, each.policy, seed, runs=runs))) for each in winners]
    (flat_measures, flat_profits), (measures, profits) = outcomes[0], outcomes[-1]
    gains = profits - flat_profits
    if winner.missed == flat.missed:
        policy_wins = winner is not flat and gains.mean() >= 0
    else:
        policy_wins = winner.missed < flat.missed
    summary = PriceAwareSummary(
        capital_cost=float(equipment_costs(winner.scenario).sum()),
        gain_over_flat=float(gains.mean()),
        gain_ci95=half_width(gains),
        candidates=sum(each.tried for each in winners),
        targets_met=not winner.missed,
        recommended="policy" if policy_wins else "flat prices",
    )
    comparison = []
    for of_flat, of_policy in zip(flat_measures, measures, strict=True):
        values = [of_flat.mean, of_flat.ci95]
        if winner is not flat:
            values += [of_policy.mean, of_policy.ci95]
        comparison.append(Comparison(of_flat.measure, *(round(value, 9) + 0.0 for value in values)))
    stations = [
        PricedStation(**vars(record), flat_chargers=chargers, flat_waiting_places=places, flat_price=price)
        for record, (chargers, places), price in zip(
            station_records(winner.scenario), sizes_of(flat.scenario).tolist(), _posted_prices(flat), strict=True
        )
    ]
    priced_away = next(each.mean for each in measures if each.measure == PRICED_AWAY)
    notes = _notes(winner, options, priced_away if sizes == "free" else 0.0)
    records: Records = {"stations": stations, "comparison": comparison, "service": winner.check.records()}
    return Plan.of(winner.scenario, "price-aware", status, summary, records, notes)


def _posted_prices(flat: _Winner) -> list[float]:
    """Return the flat prices as drivers see them, after the scenario's price rules."""
    assert isinstance(flat.policy, FlatPrices)
    scenario, actions = flat.scenario, flat.policy.actions
    if scenario.price_rules != PriceRules():
        return quote(scenario, [0], [actions])["price"][0].tolist()
    pairs = zip(actions, scenario.stations, strict=True)
    return [float(np.interp(action, (-1, 1), station.price_range)) for action, station in pairs]


def _notes(winner: _Winner, options: PriceAwareOptions, priced_away: float) -> list[str]:
    """Return the plan's notes. `priced_away` is the drivers an episode on whose absence the sizes rely."""
    scenario = winner.scenario
    notes = []
    if short := [repr(name) for name, gap in zip(scenario.names, winner.qos_shortfall, strict=True) if gap > 0]:
        notes.append(f"Missed: the QoS target of {', '.join(short)}.")
    if priced_away > 0.5:
        notes.append(
            f"These sizes rely on prices that put off {priced_away:,.0f} drivers an episode. If drivers respond less "
            "than the scenario says, the targets may be missed."
        )
    return [
        *notes,
        *winner.check.notes(),
        "Profit is revenue less energy, demand charges, maintenance and capital, for one episode of running operation. "
        "The comparison is on other days than the search.",
        f"Capital is spread over {scenario.costs.years} years at {100 * scenario.costs.interest:g}%. A slot's QoS may "
        f"be {options.qos_tolerance:g} below its target.",
        *cost_notes(scenario),
    ]
