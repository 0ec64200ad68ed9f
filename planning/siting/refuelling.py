"""The baselines of flow capture: the flow-refuelling model, and Hodgson's model for trips that need no stop.

Facilities are numbered as in `flow_capture`.
"""

import time
from collections import defaultdict

import numpy as np
from scipy import sparse

from planning.siting.flow_capture import Budget
from planning.solving.milp import INF, Milp
from planning.solving.results import Status
from planning.traffic import RoadNetwork, RouteFlows
from planning.traffic.network import route_km

_REFUELLING_GAP = 1e-4
_INTERCEPTION_GAP = 1e-3


def _covers(network: RoadNetwork, route: np.ndarray, range_km: float) -> frozenset[tuple[int, ...]]:
    """Return, for each link that half a charge does not cover, the stations before it from which a full one does."""
    ends_km = np.cumsum(network.length_km[route])
    starts_km = ends_km - network.length_km[route]
    stations = len(network.tails) + network.tails[route]
    return frozenset(
        tuple(stations[: k + 1][ends_km[k] - starts_km[: k + 1] <= range_km].tolist())
        for k in np.flatnonzero(ends_km >= range_km / 2)
    )


def solve_refuelling(
    shortest: RouteFlows, range_km: float, budget: Budget, time_limit: float = 120.0
) -> tuple[np.ndarray, Status]:
    """Choose the fast stations that refuel the most trips on their shortest routes (the arc-cover path-cover model)."""
    started = time.monotonic()
    # A route is refuelled if each of its covers has a station. Routes with the same covers are one group.
    shares: dict[frozenset[tuple[int, ...]], float] = defaultdict(float)
    for r, share in enumerate(shortest.daily / shortest.daily.sum()):
        shares[_covers(shortest.network, shortest.route(r), range_km)] += share
    covers = [cover for group in shares for cover in group]
    group_of = np.repeat(np.arange(len(shares)), [len(group) for group in shares])
    rows = np.repeat(np.arange(len(covers)), [len(cover) for cover in covers])
    stations = np.array([station for cover in covers for station in cover], int)

    milp = Milp()
    built = budget.add_to(milp, np.isin(np.arange(len(budget.allowed)), stations))
    refuelled = milp.variables(-np.array(list(shares.values())), 0, 1)
    milp.entries(
        np.zeros(len(covers)), INF, (rows, built[stations], 1), (np.arange(len(covers)), refuelled[group_of], -1)
    )
    found = milp.solve_or(budget.existing, built, time_limit, _REFUELLING_GAP)
    chosen = found.values[built] > 0.5
    value = float(sum(share for group, share in shares.items() if all(chosen[list(cover)].any() for cover in group)))
    return chosen, Status(value, min(-found.bound, 1.0), time.monotonic() - started, _REFUELLING_GAP, found.timed_out)


def solve_interception(flows: RouteFlows, budget: Budget, time_limit: float = 120.0) -> tuple[np.ndarray, Status]:
    """Choose the facilities that the most km of trips meet, for a range at which no trip has to stop.

    This is the flow-capturing problem of Hodgson. A trip counts once if it passes a lane or a fast station, and once
    more if it ends at a lot.
    """
    started = time.monotonic()
    routes, nodes = len(flows.flows), len(flows.network.nodes)
    ends = sparse.csr_array((np.ones(routes), (np.arange(routes), flows.destinations)), shape=(routes, nodes))
    meets = sparse.block_diag([sparse.hstack([flows.by_link(), flows.by_node()]), ends], format="csr")
    km = flows.daily * route_km(flows)
    weights = np.tile(km / km.sum(), 2)
    meets = sparse.csr_array(meets.multiply(budget.allowed & budget.fits_beside(budget.existing)))
    meets.eliminate_zeros()

    greedy = budget.existing.copy()
    while True:
        not_met = meets @ greedy.astype(float) == 0
        gains = np.where(budget.fits_beside(greedy), meets.T @ (weights * not_met), 0)
        if gains.max() <= 0:
            break
        greedy[gains.argmax()] = True

    milp = Milp()
    built = budget.add_to(milp, meets.sum(axis=0) > 0)
    met = milp.variables(-weights, 0, 1)
    pairs = meets.tocoo()
    milp.entries(np.zeros(len(met)), INF, (pairs.row, built[pairs.col], 1), (np.arange(len(met)), met, -1))
    found = milp.solve_or(greedy, built, time_limit, _INTERCEPTION_GAP)
    chosen = found.values[built] > 0.5
    value = float(weights @ (meets @ chosen.astype(float) > 0))
    bound = min(-found.bound, float(weights @ (meets.sum(axis=1) > 0)))
    return chosen, Status(value, max(bound, value), time.monotonic() - started, _INTERCEPTION_GAP, found.timed_out)


def drivable_share(flows: RouteFlows, built: np.ndarray, range_km: float) -> float:
    """Return the share of the trips that can get to their destinations with these lanes and fast stations."""
    network = flows.network
    recharges = built[: len(network.tails)] | built[len(network.tails) + network.tails]
    link_counts = np.diff(flows.starts)
    finished = np.ones(len(link_counts), bool)
    left_km = np.full(len(link_counts), range_km / 2 - 1e-9)
    for step in range(link_counts.max()):
        moving = np.flatnonzero(link_counts > step)
        link = flows.links[flows.starts[moving] + step]
        left_km[moving] = np.where(recharges[link], range_km, left_km[moving]) - network.length_km[link]
        finished[moving] &= left_km[moving] >= 0
    return float(flows.daily[finished].sum() / flows.daily.sum())
