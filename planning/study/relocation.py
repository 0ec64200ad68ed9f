"""Moving, adding and dropping sites on the simulated profit.

This is the joint problem of siting and pricing that section 5.2 of Abdalrahman's thesis leaves open.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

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

_ADDITIONS = 3
Placement = frozenset[int]
"""Facilities, numbered as in `flow_capture`."""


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
    """Every placement is sized by one quick rule and simulated on the same days. Counts and budget may be exceeded."""
    started, budget, network = time.monotonic(), budget_of(flows, options, sites), flows.network
    first = dict(zip(KINDS, np.cumsum([0, len(network.tails), len(network.nodes)]), strict=True))
    start = frozenset(
        int(first[s.kind])
        + (int(s.name.removeprefix("lane-")) - 1 if s.kind == "wireless" else network.nodes.index(s.site.node or ""))
        for s in sited.stations
    )

    def scenario_of(placement: Placement) -> Scenario:
        built = np.isin(np.arange(len(budget.allowed)), list(placement))
        placed = scenario_at(flows, built, options, sites).replace(costs=sited.costs, energy=sited.energy)
        return _roughly_sized(placed.scaled(demand=growth))

    def daily_profits(placement: Placement, drivers: float, days: int, seed: int) -> np.ndarray:
        scenario, runs = scenario_of(placement), affordable_runs(sited, drivers, days)
        return ledger(operate(scenario, make_policy(scenario), seed, runs=runs, days=days)).daily_profits.sum(axis=1)

    @cache
    def profit(placement: Placement) -> float:
        return float(daily_profits(placement, 3e5, 7, search_seed(Search.RELOCATION, seed)).mean())

    best, moves = start, []
    for _ in range(rounds):
        better = max([best, *_neighbours(best, flows, budget.allowed, budget.existing)], key=profit)
        if better == best or time.monotonic() - started > options.time_limit:
            break
        before, after = (set(scenario_of(placement).names) for placement in (best, better))
        moves.append(Move(", ".join(sorted(before - after)), ", ".join(sorted(after - before)), profit(better)))
        best = better
    gains, plan = daily_profits(best, 2e6, 28, seed) - daily_profits(start, 2e6, 28, seed), scenario_of(best)
    summary = Relocation(capital(plan).total, float(gains.mean()), half_width(gains), profit.cache_info().currsize)
    note = (
        f"Sites were then changed {len(moves)} times for profit, which gains "
        f"{summary.gain:,.0f} ± {summary.gain_ci95:,.0f} a day on "
        "fresh days. That search does not hold to the counts or the budget, nor keep routes drivable."
    )
    status = Status(profit(best), None, (seconds := time.monotonic() - started), timed_out=seconds > options.time_limit)
    return Plan.of(plan, "relocate", status, summary, {"moves": moves}, [note]).with_table(
        "stations", station_rows(plan)
    )


def _roughly_sized(scenario: Scenario) -> Scenario:
    """The fewest chargers that meet each QoS target at middle prices, by the stationary queue."""
    service = np.array([s.service_rate for s in scenario.stations])
    peak = modified_offered_load(rates_at(scenario, 0.0), service, scenario.slot_hours).max(axis=0)
    chargers = np.arange(1, int(1.5 * (peak / service).max()) + 8)[:, None]
    enough = mmck(peak, service, chargers).qos(scenario.qos.blocking_weight) >= scenario.qos_targets
    return resized(scenario, np.column_stack([enough.argmax(axis=0) + 1, np.zeros(len(peak), int)]))


def _neighbours(
    placement: Placement, flows: RouteFlows, allowed: np.ndarray, existing: np.ndarray
) -> Iterator[Placement]:
    """One site dropped or moved along a link, or one added where most flow still passes none of its kind."""
    network, links, nodes = flows.network, len(flows.network.tails), len(flows.network.nodes)
    taken = np.isin(np.arange(len(allowed)), list(placement))
    # A node has at most one of a fast station and a car park (equation 2.9h of Abdalrahman's thesis).
    free = allowed & ~taken & ~np.concatenate([np.zeros(links, bool), np.roll(taken[links:], nodes)])
    for site in sorted(placement - set(np.flatnonzero(existing))):
        if site < links:
            near = np.flatnonzero((network.tails == network.heads[site]) | (network.heads == network.tails[site]))
        else:
            node = (site - links) % nodes
            near = site - node + np.union1d(network.heads[network.tails == node], network.tails[network.heads == node])
        yield from (placement - {site} | {int(other)} for other in near if free[other])
        if len(placement) > 1:
            yield placement - {site}
    for first, met in ((0, flows.by_link()), (links, flows.by_node()), (links + nodes, None)):
        kind = slice(first, first + (nodes if first else links))
        unserved = (
            np.bincount(flows.destinations, flows.daily, nodes)
            if met is None
            else met.T @ (flows.daily * (met @ (1.0 * taken[kind]) == 0))
        )
        wanted = unserved * free[kind]
        yield from (
            placement | {first + int(k)} for k in np.argsort(-wanted, kind="stable")[:_ADDITIONS] if wanted[k] > 0
        )
