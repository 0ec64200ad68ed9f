"""The spatial-temporal flow-capturing model (Abdalrahman, chapter 2), and the refuelling model as its baseline.

Equation numbers are those of the thesis. A facility is a number: links (lanes) come first, then nodes (fast
stations), then nodes again (parking lots).
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from evcs_gym.errors import import_extra
from planning.solving.milp import INF, Milp
from planning.solving.results import Status
from planning.traffic import RoadNetwork, RouteFlows

_MOST_OPTIONS = 2500


def peak_membership(totals: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each slot's chance of being in the busiest cluster, and how many clusters BIC chose (2.1–2.6)."""
    mixture = import_extra("sklearn.mixture", "Siting by flow capture", "planning")
    points = totals[:, None] / totals.max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a flat profile has fewer distinct values than clusters
        # The floor on the variance keeps a cluster from collapsing onto one slot, whose likelihood is unbounded.
        fits = [mixture.GaussianMixture(k, reg_covar=1e-3, n_init=3, random_state=0).fit(points) for k in (2, 3, 4, 5)]
    best = min(fits, key=lambda fit: fit.bic(points))
    return best.predict_proba(points)[:, best.means_.argmax()], best.n_components


def charging_stops(
    network: RoadNetwork, route: Sequence[int], range_km: float, round_trip: bool = False
) -> tuple[set[int], set[int]] | None:
    """Return the nodes, and the links, at which a vehicle that starts half full must charge (Algorithm 1).

    The result is None if a link is longer than the range.
    """
    legs = [(link, network.tails[link]) for link in route]
    legs += [(link, network.heads[link]) for link in route[::-1]] if round_trip else []
    nodes, links, left = set(), set(), range_km / 2
    for link, start in legs:
        if network.length_km[link] >= left:
            nodes.add(int(start))
            links.add(int(link))
            left = range_km
        if (left := left - network.length_km[link]) < 0:
            return None
    return nodes, links


@dataclass(frozen=True, eq=False)
class Budget:
    """What may be built: `allowed` facilities beside the `existing` ones, within `limits` of each resource."""

    use: np.ndarray
    """What each facility takes of each resource, (resources, facilities)."""
    limits: np.ndarray
    allowed: np.ndarray
    existing: np.ndarray

    def add_to(self, milp: Milp, wanted: np.ndarray) -> np.ndarray:
        """Add a variable for each facility, within the limits. Only the `wanted` ones may be built."""
        built = milp.variables(0, self.existing, (self.allowed & wanted) | self.existing, integer=True)
        milp.rows(-INF, self.limits, (self.use, built))
        return built


@dataclass(frozen=True, eq=False)
class CaptureProblem:
    """An option is one way to capture a pair's flow: a route's peak by lanes, or its other hours by fast stations."""

    pairs: np.ndarray
    """The pair of each option, in ascending order."""
    weights: np.ndarray
    needs: sparse.csr_array
    """1 where an option (row) needs a facility."""
    lots: np.ndarray
    """The parking lot at each pair's destination."""
    lot_weights: np.ndarray
    nodes: int

    def value(self, built: np.ndarray) -> float:
        """Return the objective (2.9a) of a set of facilities."""
        best = np.full(len(self.lots), -1.0)
        np.maximum.at(best, self.pairs, np.where(self.needs @ (1.0 - built) == 0, self.weights, -1))
        return float(best.clip(0).sum() + self.lot_weights[(best >= 0) & built[self.lots]].sum())


def capture_problem(
    flows: RouteFlows, peak: np.ndarray, other: np.ndarray, range_km: float, round_trip: bool = False
) -> CaptureProblem:
    """Return the problem of these routes. Pairs with the same needs and destination are merged.

    `peak` and `other` are each route's flow in the peak and in the other hours (Φᴿ and Φᴺ).
    """
    network, links, nodes = flows.network, len(flows.network.tails), len(flows.network.nodes)
    options: dict[tuple[int, int], dict[tuple[int, ...], float]] = defaultdict(dict)
    shares: dict[tuple[int, int], float] = defaultdict(float)
    ends = zip(flows.origins.tolist(), flows.destinations.tolist(), strict=True)
    for r, (pair, share) in enumerate(zip(ends, flows.daily / flows.daily.sum(), strict=True)):
        shares[pair] += share
        if stops := charging_stops(network, flows.route(r).tolist(), range_km, round_trip):
            for need, weight in ((sorted(stops[1]), peak[r]), (sorted(links + k for k in stops[0]), other[r])):
                options[pair][tuple(need)] = max(options[pair].get(tuple(need), 0.0), weight)
    # Pairs are merged only if they rank their options alike, so that the best of the sum is the sum of the bests.
    merged: dict[tuple[int, tuple[tuple[int, ...], ...]], np.ndarray] = {}
    for pair, choices in options.items():
        ranked = tuple(sorted(choices, key=choices.__getitem__))
        merged[pair[1], ranked] = merged.get((pair[1], ranked), 0) + np.array([*map(choices.get, ranked), shares[pair]])
    needs = [need for _, ranked in merged for need in ranked]
    columns = np.array([facility for need in needs for facility in need], int)
    return CaptureProblem(
        np.repeat(np.arange(len(merged)), [len(ranked) for _, ranked in merged]),
        np.array([weight for values in merged.values() for weight in values[:-1]]),
        sparse.csr_array(
            (np.ones(len(columns)), columns, np.cumsum([0, *map(len, needs)])), (len(needs), links + 2 * nodes)
        ),
        np.array([links + nodes + destination for destination, _ in merged], int),
        np.array([values[-1] for values in merged.values()]),
        nodes,
    )


def solve_capture(problem: CaptureProblem, budget: Budget, time_limit: float = 120.0) -> tuple[np.ndarray, Status]:
    """Choose the facilities by the MILP (2.9). A large problem starts from the optimum for its heaviest options."""
    started = time.monotonic()
    affordable = (problem.needs @ budget.use.T <= budget.limits + 1e-9).all(axis=1)
    usable = np.flatnonzero(affordable & (problem.needs @ (1.0 - budget.allowed) == 0))
    built, counts = budget.existing, np.diff(problem.needs.indptr)
    if (needy := usable[counts[usable] > 0]).size > _MOST_OPTIONS:
        heaviest = needy[np.argsort(-problem.weights[needy])[:_MOST_OPTIONS]]
        built = _solve(problem, budget, np.union1d(heaviest, usable[counts[usable] == 0]), built, time_limit / 4)[0]
        built = _swapped(problem, budget, built, started + time_limit / 2)
    found, bound, timed_out = _solve(problem, budget, usable, built, started + time_limit - time.monotonic())
    built = max(found, built, key=problem.value).copy()
    value = problem.value(built)
    for facility in np.flatnonzero(built & ~budget.existing):  # an unused one may have been switched on for nothing
        built[facility] = False
        built[facility] = problem.value(built) < value - 1e-12
    return built, Status(value, max(bound, value), time.monotonic() - started, 1e-4, timed_out)


def _solve(
    problem: CaptureProblem, budget: Budget, options: np.ndarray, start: np.ndarray, seconds: float
) -> tuple[np.ndarray, float, bool]:
    needs, pairs, milp = problem.needs[options].tocoo(), problem.pairs[options], Milp()
    facilities = np.arange(len(budget.allowed))
    built = budget.add_to(milp, np.isin(facilities, needs.col) | np.isin(facilities, problem.lots))
    captured, parked = milp.variables(-problem.weights[options], 0, 1), milp.variables(-problem.lot_weights, 0, 1)
    # (2.9b, c), summed over a pair's options: at most one is taken, and the sum gives a tighter relaxation.
    cells, row = np.unique(pairs[needs.row] * len(facilities) + needs.col, return_inverse=True)
    milp.entries(
        np.full(len(cells), -INF),
        0,
        (row, captured[needs.row], 1),
        (np.arange(len(cells)), built[cells % len(facilities)], -1),
    )
    milp.rows(-INF, 0, (1, parked[:, None]), (-1, built[problem.lots, None]))  # (2.9d)
    milp.entries(np.full(len(parked), -INF), 1, (pairs, captured, 1))  # (2.9e)
    milp.entries(np.zeros(len(parked)), INF, (pairs, captured, 1), (np.arange(len(parked)), parked, -1))
    milp.rows(-INF, 1, (1, built[-2 * problem.nodes :].reshape(2, -1).T))  # (2.9h)
    found = milp.solve_or(start, built, seconds, 1e-4)
    ceiling = np.bincount(pairs, problem.weights[options]).sum() + problem.lot_weights.sum()
    return found.values[built] > 0.5, min(-found.bound, float(ceiling)), found.timed_out


def _swapped(problem: CaptureProblem, budget: Budget, built: np.ndarray, deadline: float) -> np.ndarray:
    """Replace one facility at a time by the one that completes the most weight, while that helps."""
    improved, twin = True, np.arange(len(built))
    twin[-2 * problem.nodes :] = np.roll(twin[-2 * problem.nodes :], problem.nodes)
    while improved and time.monotonic() < deadline:
        improved = False
        for dropped in [None, *np.flatnonzero(built & ~budget.existing)]:
            rest = built & (np.arange(len(built)) != dropped)
            missing = problem.needs @ (1.0 - rest)
            gains = problem.needs.T @ (problem.weights * (missing == 1)) + np.bincount(
                problem.lots, problem.lot_weights, len(built)
            )
            fits = (budget.use <= (budget.limits - budget.use @ rest)[:, None] + 1e-9).all(axis=0)
            for added in np.argsort(-gains * (fits := fits & budget.allowed & ~rest & ~rest[twin]))[:8]:
                trial = rest | (np.arange(len(built)) == added)
                if fits[added] and problem.value(trial) > problem.value(built) + 1e-9:
                    built, improved = trial, True
    return built


def refuelling_needs(network: RoadNetwork, route: np.ndarray, range_km: float) -> list[list[int]]:
    """Return, for each link that half a charge does not cover, the nodes before it from which a full one does."""
    ends = np.cumsum(network.length_km[route])
    within = ends[:, None] - (ends - network.length_km[route]) <= range_km
    return [network.tails[route[: k + 1]][within[k, : k + 1]].tolist() for k in np.flatnonzero(ends >= range_km / 2)]


def solve_refuelling(
    shortest: RouteFlows, range_km: float, budget: Budget, time_limit: float = 120.0
) -> tuple[np.ndarray, Status]:
    """Choose the fast stations that refuel the most trips on their shortest routes (the arc-cover path-cover model)."""
    started, network = time.monotonic(), shortest.network
    weights: dict[frozenset[tuple[int, ...]], float] = defaultdict(float)
    for r, share in enumerate(shortest.daily / shortest.daily.sum()):
        weights[frozenset(map(tuple, refuelling_needs(network, shortest.route(r), range_km)))] += share
    covers = [(q, nodes) for q, needs in enumerate(weights) for nodes in needs]
    rows = np.repeat(np.arange(len(covers)), [len(nodes) for _, nodes in covers])
    stations = len(network.tails) + np.array([node for _, nodes in covers for node in nodes], int)
    milp = Milp()
    built = budget.add_to(milp, np.isin(np.arange(len(budget.allowed)), stations))
    refuelled = milp.variables(-np.array(list(weights.values())), 0, 1)
    milp.entries(
        np.zeros(len(covers)),
        INF,
        (rows, built[stations], 1),
        (np.arange(len(covers)), refuelled[[q for q, _ in covers]], -1),
    )
    found = milp.solve_or(budget.existing, built, time_limit, 1e-4)
    chosen = found.values[built] > 0.5
    value = sum(
        w for needs, w in weights.items() if all(chosen[len(network.tails) + np.array(n, int)].any() for n in needs)
    )
    return chosen, Status(float(value), min(-found.bound, 1.0), time.monotonic() - started, 1e-4, found.timed_out)


def solve_interception(flows: RouteFlows, budget: Budget, time_limit: float = 120.0) -> tuple[np.ndarray, Status]:
    """Choose the facilities that the most km of trips meet, for a range at which no trip has to stop.

    This is the flow-capturing problem of Hodgson. A trip counts once if it passes a lane or a fast station, and once
    more if it ends at a lot.
    """
    started, network = time.monotonic(), flows.network
    routes, nodes = len(flows.flows), len(network.nodes)
    ends = sparse.csr_array((np.ones(routes), (np.arange(routes), flows.destinations)), shape=(routes, nodes))
    meets = sparse.block_diag([sparse.hstack([flows.by_link(), flows.by_node()]), ends], format="csr")
    km = flows.daily * (flows.by_link() @ network.length_km)
    weights = np.tile(km / km.sum(), 2)
    fits = budget.allowed & (budget.use <= budget.limits[:, None] + 1e-9).all(axis=0)
    meets = sparse.csr_array(meets.multiply(fits))
    meets.eliminate_zeros()

    start = budget.existing.copy()
    while True:
        gains = meets.T @ (weights * (meets @ start.astype(float) == 0))
        gains *= (budget.use <= (budget.limits - budget.use @ start)[:, None] + 1e-9).all(axis=0)
        if gains.max() <= 0:
            break
        start[gains.argmax()] = True
    milp, pairs = Milp(), meets.tocoo()
    built, met = budget.add_to(milp, meets.sum(axis=0) > 0), milp.variables(-weights, 0, 1)
    milp.entries(np.zeros(len(met)), INF, (pairs.row, built[pairs.col], 1), (np.arange(len(met)), met, -1))
    found = milp.solve_or(start, built, time_limit, 1e-3)
    chosen = found.values[built] > 0.5
    value = float(weights @ (meets @ chosen.astype(float) > 0))
    bound = min(-found.bound, float(weights @ (meets.sum(axis=1) > 0)))
    return chosen, Status(value, max(bound, value), time.monotonic() - started, 1e-3, found.timed_out)


def drivable_share(flows: RouteFlows, built: np.ndarray, range_km: float) -> float:
    """Return the share of the trips that can get to their destinations with these lanes and fast stations."""
    network, finished = flows.network, np.ones(len(flows.flows), bool)
    recharges = built[: len(network.tails)] | built[len(network.tails) + network.tails]
    left, lengths = np.full(len(finished), range_km / 2 - 1e-9), np.diff(flows.starts)
    for step in range(lengths.max()):
        moving = np.flatnonzero(lengths > step)
        link = flows.links[flows.starts[moving] + step]
        left[moving] = np.where(recharges[link], range_km, left[moving]) - network.length_km[link]
        finished[moving] &= left[moving] >= 0
    return float(flows.daily[finished].sum() / flows.daily.sum())
