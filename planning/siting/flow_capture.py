"""The spatial-temporal flow-capturing model of Abdalrahman's thesis, chapter 2.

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

_GAP = 1e-4
_MOST_OPTIONS = 2500
_SWAPS_TRIED = 8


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
    if round_trip:
        legs += [(link, network.heads[link]) for link in reversed(route)]
    nodes, links = set(), set()
    left_km = range_km / 2
    for link, start in legs:
        if network.length_km[link] >= left_km:
            nodes.add(int(start))
            links.add(int(link))
            left_km = range_km
        left_km -= network.length_km[link]
        if left_km < 0:
            return None
    return nodes, links


@dataclass(frozen=True, eq=False)
class Budget:
    """What may be built.

    Attributes:
        use: What each facility takes of each resource, (resources, facilities). One that exists takes nothing.
        limits: What there is of each resource: lanes, fast stations, lots and money.
        allowed: For each facility, whether it may stand.
        existing: For each facility, whether it stands already.
    """

    use: np.ndarray
    limits: np.ndarray
    allowed: np.ndarray
    existing: np.ndarray

    def fits_beside(self, built: np.ndarray) -> np.ndarray:
        """Return, for each facility, whether the limits leave room to add it to those that are `built`."""
        return (self.use <= (self.limits - self.use @ built)[:, None] + 1e-9).all(axis=0)

    def add_to(self, milp: Milp, wanted: np.ndarray) -> np.ndarray:
        """Add a variable for each facility, within the limits. Only the `wanted` ones may be built."""
        built = milp.variables(0, self.existing, (self.allowed & wanted) | self.existing, integer=True)
        milp.rows(-INF, self.limits, (self.use, built))
        return built


@dataclass(frozen=True, eq=False)
class CaptureProblem:
    """The ways to capture the flow of each pair of origin and destination.

    One such option is either a route's peak, captured by lanes, or its other hours, captured by fast stations.

    Attributes:
        pairs: The pair of each option, in ascending order.
        weights: What each option captures. A pair counts with the best of its options that is complete.
        needs: 1 where an option (row) needs a facility.
        lots: The parking lot at each pair's destination.
        lot_weights: What that lot captures, if one of the pair's options is complete.
        nodes: The number of nodes.
    """

    pairs: np.ndarray
    weights: np.ndarray
    needs: sparse.csr_array
    lots: np.ndarray
    lot_weights: np.ndarray
    nodes: int

    def value(self, built: np.ndarray) -> float:
        """Return the objective (2.9a) of a set of facilities."""
        complete = self.needs @ (1.0 - built) == 0
        best = np.zeros(len(self.lots))
        np.maximum.at(best, self.pairs[complete], self.weights[complete])
        arrives = np.bincount(self.pairs[complete], minlength=len(self.lots)) > 0
        return float(best.sum() + self.lot_weights[arrives & built[self.lots]].sum())


def capture_problem(
    flows: RouteFlows, peak: np.ndarray, other: np.ndarray, range_km: float, round_trip: bool = False
) -> CaptureProblem:
    """Return the problem of these routes. Pairs with the same needs and destination are merged.

    `peak` and `other` are each route's flow in the peak and in the other hours (Φᴿ and Φᴺ).
    """
    network = flows.network
    links, nodes = len(network.tails), len(network.nodes)
    options: dict[tuple[int, int], dict[tuple[int, ...], float]] = defaultdict(dict)
    shares: dict[tuple[int, int], float] = defaultdict(float)
    ends = zip(flows.origins.tolist(), flows.destinations.tolist(), strict=True)
    for r, (pair, share) in enumerate(zip(ends, flows.daily / flows.daily.sum(), strict=True)):
        shares[pair] += share
        if stops := charging_stops(network, flows.route(r).tolist(), range_km, round_trip):
            stop_nodes, stop_links = stops
            lanes = tuple(sorted(stop_links))
            stations = tuple(sorted(links + node for node in stop_nodes))
            for need, weight in ((lanes, peak[r]), (stations, other[r])):
                options[pair][need] = max(options[pair].get(need, 0.0), weight)
    # Pairs are merged only if they rank their options alike, so that the best of the sum is the sum of the bests.
    merged: dict[tuple[int, tuple[tuple[int, ...], ...]], np.ndarray] = {}
    for pair, choices in options.items():
        ranked = tuple(sorted(choices, key=choices.__getitem__))
        key = (pair[1], ranked)
        merged[key] = merged.get(key, 0) + np.array([*map(choices.get, ranked), shares[pair]])  # the lot's weight last
    needs = [need for _, ranked in merged for need in ranked]
    columns = np.array([facility for need in needs for facility in need], int)
    row_starts = np.cumsum([0, *map(len, needs)])
    return CaptureProblem(
        pairs=np.repeat(np.arange(len(merged)), [len(ranked) for _, ranked in merged]),
        weights=np.array([weight for values in merged.values() for weight in values[:-1]]),
        needs=sparse.csr_array((np.ones(len(columns)), columns, row_starts), (len(needs), links + 2 * nodes)),
        lots=np.array([links + nodes + destination for destination, _ in merged], int),
        lot_weights=np.array([values[-1] for values in merged.values()]),
        nodes=nodes,
    )


def solve_capture(problem: CaptureProblem, budget: Budget, time_limit: float = 120.0) -> tuple[np.ndarray, Status]:
    """Choose the facilities by the MILP (2.9). A large problem starts from the optimum for its heaviest options."""
    started = time.monotonic()
    affordable = (problem.needs @ budget.use.T <= budget.limits + 1e-9).all(axis=1)
    usable = np.flatnonzero(affordable & (problem.needs @ (1.0 - budget.allowed) == 0))
    needs_a_stop = np.diff(problem.needs.indptr)[usable] > 0
    with_stops = usable[needs_a_stop]
    built = budget.existing
    if len(with_stops) > _MOST_OPTIONS:
        heaviest = with_stops[np.argsort(-problem.weights[with_stops])[:_MOST_OPTIONS]]
        built, _, _ = _solve(problem, budget, np.union1d(heaviest, usable[~needs_a_stop]), built, time_limit / 4)
        built = _swapped(problem, budget, built, started + time_limit / 2)
    found, bound, timed_out = _solve(problem, budget, usable, built, started + time_limit - time.monotonic())
    built = max(found, built, key=problem.value).copy()
    value = problem.value(built)
    for facility in np.flatnonzero(built & ~budget.existing):  # an unused one may have been switched on for nothing
        built[facility] = False
        built[facility] = problem.value(built) < value - 1e-12
    return built, Status(value, max(bound, value), time.monotonic() - started, _GAP, timed_out)


def _solve(
    problem: CaptureProblem, budget: Budget, options: np.ndarray, start: np.ndarray, seconds: float
) -> tuple[np.ndarray, float, bool]:
    """Solve the MILP with only some options. Return the facilities, a bound, and whether time ran out."""
    milp = Milp()
    needs = problem.needs[options].tocoo()
    pairs = problem.pairs[options]
    facilities = np.arange(len(budget.allowed))
    built = budget.add_to(milp, np.isin(facilities, needs.col) | np.isin(facilities, problem.lots))
    captured = milp.variables(-problem.weights[options], 0, 1)
    parked = milp.variables(-problem.lot_weights, 0, 1)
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
    found = milp.solve_or(start, built, seconds, _GAP)
    ceiling = np.bincount(pairs, problem.weights[options]).sum() + problem.lot_weights.sum()
    return found.values[built] > 0.5, min(-found.bound, float(ceiling)), found.timed_out


def _swapped(problem: CaptureProblem, budget: Budget, built: np.ndarray, deadline: float) -> np.ndarray:
    """Replace one facility at a time by the one that completes the most weight, while that helps."""
    facilities = np.arange(len(built))
    same_node = facilities.copy()  # a node's lot for its fast station and the reverse, as (2.9h) allows only one
    same_node[-2 * problem.nodes :] = np.roll(facilities[-2 * problem.nodes :], problem.nodes)
    lot_gains = np.bincount(problem.lots, problem.lot_weights, len(built))
    improved = True
    while improved and time.monotonic() < deadline:
        improved = False
        for dropped in [None, *np.flatnonzero(built & ~budget.existing)]:
            rest = built & (facilities != dropped)
            lacks_one = problem.needs @ (1.0 - rest) == 1
            gains = problem.needs.T @ (problem.weights * lacks_one) + lot_gains
            fits = budget.fits_beside(rest) & budget.allowed & ~rest & ~rest[same_node]
            for added in np.argsort(-gains * fits)[:_SWAPS_TRIED]:
                trial = rest | (facilities == added)
                if fits[added] and problem.value(trial) > problem.value(built) + 1e-9:
                    built, improved = trial, True
    return built
