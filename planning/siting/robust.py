"""Loss stations for uncertain demand: the nominal (4), robust (6) and stochastic (9) models of Wu et al."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planning.siting.queue_capacity import queue_capacities
from planning.solving.milp import INF, Milp, NoSolution, Solution
from planning.solving.results import InfeasibleError, Status

_FIRST_BREAKPOINTS = (3, 8, 20, 60)
_MOST_SWAPS = 600
_TRIALS_AT_ONCE = 200
_RELAXATIONS_KEPT = 12


@dataclass(frozen=True, eq=False)
class RobustProblem:
    """Demand points and sites. A plan assigns each point to a site, which gets the fewest chargers for its worst case.

    Attributes:
        demand: Arrivals per hour, (points,). The stochastic model has (samples, points), and must serve every sample.
        deviation: The arrivals per hour by which each point may exceed its demand.
        gamma: How many points may do so at once (Γ). It is 0 in the nominal and the stochastic model.
        travel_cost: The cost of sending one unit of a point's demand to a site, (sites, points).
        site_cost: The cost of opening each site.
        charger_cost: The cost of a charger.
        max_chargers: The most chargers at a site.
        existing: The chargers that each site has already, which stay.
        service_rate: The sessions an hour on one charger, at each site or at all.
        loss: The share of drivers who may find a station full.
        linear_rule: Whether a site's capacity is the paper's, in proportion to its chargers, in place of Erlang B.
    """

    demand: np.ndarray
    deviation: np.ndarray
    gamma: float
    travel_cost: np.ndarray
    site_cost: np.ndarray
    charger_cost: float
    max_chargers: int
    existing: np.ndarray
    service_rate: np.ndarray | float = 2.0
    loss: float = 0.1
    linear_rule: bool = False

    @property
    def service_rates(self) -> np.ndarray:
        """The sessions an hour on one charger at each site."""
        return np.broadcast_to(self.service_rate, len(self.site_cost))

    @cached_property
    def capacities(self) -> np.ndarray:
        """The offered load that 0, 1, … chargers can take."""
        chargers = np.arange(self.max_chargers + 1)
        return chargers / (1 - self.loss) if self.linear_rule else queue_capacities(chargers, 0, self.loss)

    def _protection(self, deviations: np.ndarray) -> np.ndarray:
        """Return the sum of the Γ largest values along the last axis."""
        return -np.sort(-deviations) @ np.clip(self.gamma - np.arange(deviations.shape[-1]), 0, 1)

    def marginal_chargers(self, shares: np.ndarray) -> np.ndarray:
        """Return the chargers that each point adds at each site if points join by falling share, (sites, points).

        Chargers are concave in the worst rate, and so submodular in the points served. For any set of points, these
        then add up to no more than its chargers (Edmonds' greedy rule).
        """
        ranks = np.argsort(np.lexsort((self.travel_cost, -shares.round(6))), axis=1)
        joined = ranks[:, None, :] < np.arange(shares.shape[1] + 1)[:, None]
        rates = joined @ self.demand.ravel() + self._protection(joined * self.deviation)
        loads = rates / self.service_rates[:, None]
        needed = np.interp(loads, self.capacities, np.arange(self.max_chargers + 1))
        needed += (loads - self.capacities[-1]).clip(0) / np.diff(self.capacities)[-1]
        return np.take_along_axis(np.diff(needed), ranks, axis=1)

    def worst_rates(self, assignment: np.ndarray) -> np.ndarray:
        """Return the highest arrivals per hour that each site must be able to take."""
        served = assignment[..., None, :] == np.arange(len(self.site_cost))[:, None]
        return (served @ np.atleast_2d(self.demand).T).max(axis=-1) + self._protection(served * self.deviation)

    def chargers(self, assignment: np.ndarray) -> np.ndarray:
        """Return the chargers that each site needs. They exceed `max_chargers` where the plan is infeasible."""
        loads = (self.worst_rates(assignment) - 1e-7) / self.service_rates
        return np.maximum(np.searchsorted(self.capacities, loads), self.existing)

    def cost(self, assignment: np.ndarray) -> np.ndarray:
        """Return the cost of sites, chargers and travel, which is infinite for an infeasible plan."""
        chargers = self.chargers(assignment)
        building = self.charger_cost * chargers + self.site_cost * (chargers > 0)
        building = np.where(chargers > self.max_chargers, np.inf, building).sum(axis=-1)
        travel = self.travel_cost[assignment, np.arange(assignment.shape[-1])]
        return building + travel @ np.atleast_2d(self.demand).mean(axis=0) + self._protection(travel * self.deviation)

    def cheapest(self, *assignments: np.ndarray) -> np.ndarray:
        """Return the first of the assignments that costs least."""
        return min(assignments, key=lambda assignment: float(self.cost(assignment)))


def solve_robust(problem: RobustProblem, time_limit: float = 120.0, gap: float = 0.01) -> tuple[np.ndarray, Status]:
    """Find the cheapest plan, and return the site of each demand point.

    Erlang capacity is convex in the chargers, so its chords overstate it and give a bound. Every solution is costed
    exactly, and the chords are split where they were too generous until the gap closes.

    Raises:
        InfeasibleError: If no plan was found that keeps the loss.
    """
    started = time.monotonic()
    most = problem.max_chargers
    breakpoints = {1, most}
    if not problem.linear_rule:
        breakpoints |= {chargers for chargers in _FIRST_BREAKPOINTS if chargers < most}
    best = _good_start(problem, np.ones(len(problem.site_cost), bool))
    bound = 0.0
    while True:
        try:
            found, assignment, counted = _solve(problem, sorted(breakpoints), best, started + time_limit, 0.98 * gap)
        except NoSolution as failure:
            timed_out = failure.timed_out
            if timed_out and np.isfinite(problem.cost(best)):
                break
            remedy = "raise the time limit" if timed_out else "allow more sites or a higher loss"
            raise InfeasibleError(
                f"no plan with at most {most} chargers a site loses at most {problem.loss:g}; {remedy}"
            ) from None
        best = problem.cheapest(best, _improved(problem, assignment))
        bound = max(bound, found.bound)
        timed_out = found.timed_out
        cost = float(problem.cost(best))
        too_generous = set(counted[problem.chargers(assignment) > counted].tolist()) - breakpoints
        if np.isfinite(cost) and (timed_out or not too_generous or cost - bound <= gap * cost):
            break
        breakpoints |= too_generous
    cost = float(problem.cost(best))
    return best, Status(cost, min(bound, cost), time.monotonic() - started, gap, timed_out)


def _solve(
    problem: RobustProblem, breakpoints: list[int], start: np.ndarray, deadline: float, gap: float
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Solve the programme whose capacity is linear between these numbers of chargers.

    Returns:
        The solution, its site for each demand point, and its chargers at each site.
    """
    if deadline <= time.monotonic():
        raise NoSolution(timed_out=True)
    milp = Milp()
    samples = np.atleast_2d(problem.demand)
    sites, points = problem.travel_cost.shape
    corners = np.array(breakpoints)
    lows, highs = (corners[:-1], corners[1:]) if len(corners) > 1 else (corners, corners)
    capacities = np.outer(problem.service_rates, problem.capacities)  # in arrivals per hour
    slopes = (capacities[:, highs] - capacities[:, lows]) / np.maximum(highs - lows, 1)
    assigned = milp.variables(problem.travel_cost * samples.mean(axis=0), 0, 1, integer=True)
    opened = milp.variables(problem.site_cost, problem.existing > 0, 1, integer=True)
    chargers = milp.variables(problem.charger_cost, problem.existing, problem.max_chargers, integer=True)
    on_chord = milp.variables(np.zeros((sites, len(lows))), 0, 1, integer=True)
    along = milp.variables(np.zeros((sites, len(lows))))  # the chargers beyond the start of the chord
    milp.rows(1, 1, (1, assigned.T))
    milp.rows(-INF, 0, (1, assigned[..., None]), (-1, opened[:, None, None]))
    milp.rows(0, 0, (1, on_chord), (-1, opened[:, None]))
    milp.rows(0, 0, (lows, on_chord), (1, along), (-1, chargers[:, None]))
    milp.rows(-INF, 0, (1, along[..., None]), ((lows - highs)[:, None], on_chord[..., None]))
    load = [(samples[:, None], assigned), (-capacities[:, lows], on_chord), (-slopes, along)]
    if problem.gamma:  # the duals of the paper's Theorem 3.1, for each site's load and for the travel cost
        level = milp.variables(np.zeros(sites))
        above = milp.variables(np.zeros((sites, points)))
        deviations = (-problem.deviation[:, None], assigned[..., None])
        milp.rows(0, INF, (1, level[:, None, None]), (1, above[..., None]), deviations)
        load += [(np.array(problem.gamma), level[:, None]), (np.ones(1), above)]
        travel_level = milp.variables([problem.gamma])
        travel_above = milp.variables(np.ones(points))
        travel_deviations = (-(problem.travel_cost * problem.deviation).T, assigned.T)
        milp.rows(0, INF, (1, travel_level), (1, travel_above[:, None]), travel_deviations)
    milp.rows(-INF, 0, *load)
    if len(samples) == 1:  # the most over several samples is not submodular
        seen_open = _cut_chargers(problem, milp, assigned, chargers, deadline)
        start = problem.cheapest(start, *(_good_start(problem, each) for each in seen_open))
    found = milp.solve(deadline - time.monotonic(), gap, start=(assigned, start == np.arange(sites)[:, None]))
    return found, found.values[assigned].argmax(axis=0), found.values[chargers].round().astype(int)


def _cut_chargers(
    problem: RobustProblem, milp: Milp, assigned: np.ndarray, chargers: np.ndarray, deadline: float
) -> np.ndarray:
    """Add cuts that deny fractions of sites the economy of large ones, for up to a quarter of the time that is left.

    Returns:
        The sets of sites that the last relaxations had open, one to a row.
    """
    opened: list[np.ndarray] = []
    until = time.monotonic() + (deadline - time.monotonic()) / 4
    while not opened or time.monotonic() < until:
        values = milp.solve(deadline - time.monotonic(), relaxed=True).values
        opened.append(values[assigned].max(axis=1) > 0.3)
        weights = problem.marginal_chargers(values[assigned])
        short = (weights * values[assigned]).sum(axis=1) > values[chargers] + 0.01
        if not short.any():
            break
        milp.rows(0, INF, (1, chargers[short, None]), (-weights[short], assigned[short]))
    return np.unique(opened[-_RELAXATIONS_KEPT:], axis=0)


def _good_start(problem: RobustProblem, opened: np.ndarray) -> np.ndarray:
    """Send every point to its nearest open site, and open, close or move sites while that is cheaper."""
    one_site = np.eye(len(problem.site_cost), dtype=bool)

    def nearest(opened: np.ndarray) -> np.ndarray:
        return np.where((opened | (problem.existing > 0))[..., None], problem.travel_cost, np.inf).argmin(axis=-2)

    for most_swaps in (0, _MOST_SWAPS):
        while True:
            swaps = (one_site[opened][:, None] | one_site[~opened]).reshape(-1, len(one_site))[:most_swaps]
            trials = np.concatenate([opened[None], opened ^ one_site, opened ^ swaps])
            best = problem.cost(nearest(trials)).argmin()
            if best == 0:
                break
            opened = trials[best]
    return _improved(problem, nearest(opened))


def _improved(problem: RobustProblem, assignment: np.ndarray) -> np.ndarray:
    """Send one point to another open site while that is cheaper."""
    one_point = np.eye(len(assignment), dtype=bool)
    while True:
        moves = [np.where(one_point, site, assignment) for site in np.unique(assignment)]
        trials = np.concatenate([assignment[None], *moves])
        batches = np.array_split(trials, 1 + len(trials) // _TRIALS_AT_ONCE)
        costs = np.concatenate([problem.cost(batch) for batch in batches])
        if not costs.min() < costs[0] - 1e-9:
            return assignment
        assignment = trials[costs.argmin()]
