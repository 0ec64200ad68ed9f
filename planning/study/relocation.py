"""Moving, adding and dropping sites on the simulated profit.

This is the joint problem of siting and pricing that section 5.2 of Abdalrahman's thesis leaves open.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from evcs_gym.analysis import rates_at
from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.queueing import mmck, modified_offered_load
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import Search, search_seed
from planning.costs import capital
from planning.economics.ledger import ledger
from planning.operation.running import affordable_runs, operate
from planning.siting import SiteOptions, Sites
from planning.siting.capture_plan import KINDS, budget_of, scenario_at
from planning.sizing.sizes import resized, station_rows
from planning.solving.results import Plan, Record, Status
from planning.traffic import RouteFlows
from planning.traffic.network import RoadNetwork

_ADDITIONS = 3
"""How many new sites of each kind a round tries."""

Placement = frozenset[int]
"""The facilities that are built. Lanes are numbered by link, and then fast stations and car parks by node."""


class _Effort(NamedTuple):
    """About how many drivers a simulation has in all, and the days of each run."""

    drivers: float
    days: int


_SEARCH = _Effort(3e5, 7)
_CHECK = _Effort(2e6, 28)


@dataclass(frozen=True)
class Move(Record):
    """One round's change of sites, and the profit a day after it."""

    dropped: str
    added: str
    profit: float


@dataclass(frozen=True)
class Relocation(Record):
    """The capital of the new placement, its gain a day on fresh days, and how many placements were tried."""

    capital_cost: float
    gain: float
    gain_ci95: float
    placements: int


def relocate(
    sited: Scenario,
    flows: RouteFlows,
    options: SiteOptions,
    sites: Sites,
    make_policy: Callable[[Scenario], Policy],
    *,
    rounds: int,
    growth: float,
    seed: int,
) -> Plan:
    """Change one site in each round, for as long as that raises the simulated profit.

    Every placement is sized by one quick rule and simulated on the same days. The siting stage's counts and budget
    may be exceeded.

    Args:
        sited: The siting stage's plan, with the study's costs.
        flows: The traffic that it was sited on.
        options: The siting stage's options.
        sites: The candidate, existing and excluded sites.
        make_policy: Gives the policy for any placement.
        rounds: The most changes to make.
        growth: The factor on demand.
        seed: Fixes the simulated drivers.
    """
    started = time.monotonic()
    budget = budget_of(flows, options, sites)

    def scenario_of(placement: Placement) -> Scenario:
        built = np.isin(np.arange(len(budget.allowed)), list(placement))
        placed = scenario_at(flows, built, options, sites).replace(costs=sited.costs, energy=sited.energy)
        return _roughly_sized(placed.scaled(demand=growth))

    def daily_profits(placement: Placement, effort: _Effort, seed: int) -> np.ndarray:
        scenario = scenario_of(placement)
        runs = affordable_runs(sited, effort.drivers, effort.days)
        operation = operate(scenario, make_policy(scenario), seed, runs=runs, days=effort.days)
        return ledger(operation).daily_profits.sum(axis=1)

    @cache
    def profit(placement: Placement) -> float:
        return float(daily_profits(placement, _SEARCH, search_seed(Search.RELOCATION, seed)).mean())

    best = start = _placement_of(sited, flows.network)
    moves = []
    for _ in range(rounds):
        better = max([best, *_neighbours(best, flows, budget.allowed, budget.existing)], key=profit)
        if better == best or time.monotonic() - started > options.time_limit:
            break
        before, after = set(scenario_of(best).names), set(scenario_of(better).names)
        moves.append(Move(", ".join(sorted(before - after)), ", ".join(sorted(after - before)), profit(better)))
        best = better
    relocated = scenario_of(best)
    gains = daily_profits(best, _CHECK, seed) - daily_profits(start, _CHECK, seed)
    summary = Relocation(capital(relocated).total, float(gains.mean()), half_width(gains), profit.cache_info().currsize)
    note = (
        f"Sites were then changed {len(moves)} time(s) for profit, which gains "
        f"{summary.gain:,.0f} ± {summary.gain_ci95:,.0f} a day on "
        "fresh days. That search does not hold to the counts or the budget, nor keep routes drivable."
    )
    seconds = time.monotonic() - started
    status = Status(profit(best), None, seconds, timed_out=seconds > options.time_limit)
    plan = Plan.of(relocated, "relocate", status, summary, {"moves": moves}, [note])
    return plan.with_table("stations", station_rows(relocated))


def _placement_of(scenario: Scenario, network: RoadNetwork) -> Placement:
    first_of_kind = dict(zip(KINDS, np.cumsum([0, len(network.tails), len(network.nodes)]).tolist(), strict=True))
    facilities = []
    for station in scenario.stations:
        if station.kind == "wireless":
            position = int(station.name.removeprefix("lane-")) - 1
        else:
            position = network.nodes.index(station.site.node or "")
        facilities.append(first_of_kind[station.kind] + position)
    return frozenset(facilities)


def _roughly_sized(scenario: Scenario) -> Scenario:
    """Give each station the fewest chargers that meet its QoS target at middle prices, by the stationary queue."""
    service_rates = np.array([station.service_rate for station in scenario.stations])
    peak_rates = modified_offered_load(rates_at(scenario, 0.0), service_rates, scenario.slot_hours).max(axis=0)
    chargers = np.arange(1, int(1.5 * (peak_rates / service_rates).max()) + 8)[:, None]
    enough = mmck(peak_rates, service_rates, chargers).qos(scenario.qos.blocking_weight) >= scenario.qos_targets
    enough[-1] = True  # a target that none of these meets gets the most
    return resized(scenario, np.column_stack([enough.argmax(axis=0) + 1, np.zeros(len(peak_rates), int)]))


def _neighbours(
    placement: Placement, flows: RouteFlows, allowed: np.ndarray, existing: np.ndarray
) -> Iterator[Placement]:
    """Yield the placements with one site dropped, moved along a link, or added where much traffic passes none."""
    links, nodes = len(flows.network.tails), len(flows.network.nodes)
    lanes, fast, parking = slice(0, links), slice(links, links + nodes), slice(links + nodes, None)
    taken = np.isin(np.arange(len(allowed)), list(placement))
    free = allowed & ~taken
    # A node has at most one of a fast station and a car park (equation 2.9h of Abdalrahman's thesis).
    free[fast] &= ~taken[parking]
    free[parking] &= ~taken[fast]

    for site in sorted(placement - set(np.flatnonzero(existing))):
        others = placement - {site}
        yield from (others | {int(near)} for near in _adjacent(site, flows.network) if free[near])
        if others:
            yield others

    def unserved(kind: slice, passes: Any) -> np.ndarray:
        """Return, for each site of one kind, the daily flow past it that passes no built site of that kind."""
        passes_none = passes @ taken[kind].astype(float) == 0
        return passes.T @ (flows.daily * passes_none)

    for kind, flow in (
        (lanes, unserved(lanes, flows.by_link())),
        (fast, unserved(fast, flows.by_node())),
        (parking, np.bincount(flows.destinations, flows.daily, nodes)),
    ):
        wanted = np.where(free[kind], flow, 0)
        busiest = np.argsort(-wanted, kind="stable")[:_ADDITIONS]
        yield from (placement | {kind.start + int(k)} for k in busiest if wanted[k] > 0)


def _adjacent(site: int, network: RoadNetwork) -> np.ndarray:
    """Return the facilities of the same kind that are one link away."""
    links = len(network.tails)
    if site < links:
        return np.flatnonzero((network.tails == network.heads[site]) | (network.heads == network.tails[site]))
    node = (site - links) % len(network.nodes)
    return site - node + np.union1d(network.heads[network.tails == node], network.tails[network.heads == node])
