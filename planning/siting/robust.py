"""Loss stations for uncertain demand: the nominal (4), robust (6) and stochastic (9) models of Wu et al."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evcs_gym.queueing import erlang_b
from planning.solving.milp import INF, Milp, NoSolution
from planning.solving.results import InfeasibleError, Status


def erlang_capacities(most: int, loss: float) -> np.ndarray:
    """Return, for 0 to `most` chargers, the offered load at which Erlang B equals `loss`."""
    chargers = np.arange(most + 1)
    low, high = np.zeros(most + 1), chargers / (1 - loss)
    for _ in range(50):
        fits = erlang_b(middle := (low + high) / 2, chargers) <= loss
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low


@dataclass(frozen=True, eq=False)
class RobustProblem:
    """A plan assigns each demand point to a site, which then gets the fewest chargers for its worst case."""

    demand: np.ndarray
    """Arrivals per hour, (points,); or (samples, points) for the stochastic model, all of which must be served."""
    deviation: np.ndarray
    gamma: float
    """How many points may be `deviation` above their demand at once. It is 0 in the other two models."""
    travel_cost: np.ndarray
    """The cost of sending one unit of a point's demand to a site, (sites, points)."""
    site_cost: np.ndarray
    charger_cost: float
    max_chargers: int
    existing: np.ndarray
    """The chargers that each site has already, which stay."""
    service_rate: float = 2.0
    loss: float = 0.1
    linear_rule: bool = False

    @cached_property
    def capacities(self) -> np.ndarray:
        """Arrivals per hour that 0, 1, … chargers can take."""
        linear = np.arange(self.max_chargers + 1) / (1 - self.loss)
        return self.service_rate * (linear if self.linear_rule else erlang_capacities(self.max_chargers, self.loss))

    def _protection(self, swings: np.ndarray) -> np.ndarray:
        """Return the sum of the Γ largest values along the last axis."""
        return -np.sort(-swings) @ np.clip(self.gamma - np.arange(swings.shape[-1]), 0, 1)

    def marginal_chargers(self, shares: np.ndarray) -> np.ndarray:
        """Return the chargers that each point adds at each site if points join by falling share, (sites, points).

        Chargers are concave in the worst rate, and so submodular in the points served. For any set of points, these
        then add up to no more than its chargers (Edmonds' greedy rule).
        """
        ranks = np.argsort(np.lexsort((self.travel_cost, -shares.round(6))), axis=1)
        joined = ranks[:, None, :] < np.arange(shares.shape[1] + 1)[:, None]
        rates = joined @ self.demand.ravel() + self._protection(joined * self.deviation)
        needed = np.interp(rates, self.capacities, np.arange(self.max_chargers + 1))
        needed += (rates - self.capacities[-1]).clip(0) / np.diff(self.capacities)[-1]
        return np.take_along_axis(np.diff(needed), ranks, axis=1)

    def worst_rates(self, assignment: np.ndarray) -> np.ndarray:
        """Return the highest arrivals per hour that each site must be able to take."""
        served = assignment[..., None, :] == np.arange(len(self.site_cost))[:, None]
        return (served @ np.atleast_2d(self.demand).T).max(axis=-1) + self._protection(served * self.deviation)

    def chargers(self, assignment: np.ndarray) -> np.ndarray:
        """Return the chargers that each site needs. They exceed `max_chargers` where the plan is infeasible."""
        return np.maximum(np.searchsorted(self.capacities, self.worst_rates(assignment) - 1e-7), self.existing)

    def cost(self, assignment: np.ndarray) -> np.ndarray:
        """Return the cost of sites, chargers and travel, which is infinite for an infeasible plan."""
        chargers, travel = self.chargers(assignment), self.travel_cost[assignment, np.arange(assignment.shape[-1])]
        built = np.where(
            chargers > self.max_chargers, np.inf, self.charger_cost * chargers + self.site_cost * (chargers > 0)
        )
        return (
            built.sum(axis=-1)
            + travel @ np.atleast_2d(self.demand).mean(axis=0)
            + self._protection(travel * self.deviation)
        )


def solve_robust(problem: RobustProblem, time_limit: float = 120.0, gap: float = 0.01) -> tuple[np.ndarray, Status]:
    """Find the cheapest plan, and return the site of each demand point.

    Erlang capacity is convex in the chargers, so its chords overstate it and give a bound. Every solution is costed
    exactly, and the chords are split where they were too generous until the gap closes.
    """
    started, most = time.monotonic(), problem.max_chargers
    corners = {1, most} | (set() if problem.linear_rule else {k for k in (3, 8, 20, 60) if k < most})
    best, bound = _good_start(problem, np.ones(len(problem.site_cost), bool)), 0.0
    while True:
        try:
            found, assignment, counted = _solve(
                problem, np.array(sorted(corners)), best, started + time_limit, 0.98 * gap
            )
        except NoSolution as failure:
            if not (timed_out := failure.timed_out) or np.isinf(problem.cost(best)):
                remedy = "raise the time limit" if timed_out else "allow more sites or a higher loss"
                raise InfeasibleError(
                    f"no plan with at most {most} chargers a site loses at most {problem.loss:g}; {remedy}"
                ) from None
            break
        best = min(best, _improved(problem, assignment), key=lambda plan: float(problem.cost(plan)))
        bound, timed_out, needed = max(bound, found.bound), found.timed_out, problem.chargers(assignment)
        cost, splits = float(problem.cost(best)), set(counted[needed > counted].tolist()) - corners
        if np.isfinite(cost) and (timed_out or not splits or cost - bound <= gap * cost):
            break
        corners |= splits
    cost = float(problem.cost(best))
    return best, Status(cost, min(bound, cost), time.monotonic() - started, gap, timed_out)


def _solve(problem: RobustProblem, corners: np.ndarray, start: np.ndarray, deadline: float, gap: float) -> tuple:
    if deadline <= time.monotonic():
        raise NoSolution(timed_out=True)
    samples, milp, (sites, points) = np.atleast_2d(problem.demand), Milp(), problem.travel_cost.shape
    lows, highs = (corners[:-1], corners[1:]) if len(corners) > 1 else (corners, corners)
    slopes = (problem.capacities[highs] - problem.capacities[lows]) / np.maximum(highs - lows, 1)
    assigned = milp.variables(problem.travel_cost * samples.mean(axis=0), 0, 1, integer=True)
    opened = milp.variables(problem.site_cost, problem.existing > 0, 1, integer=True)
    chargers = milp.variables(problem.charger_cost, problem.existing, problem.max_chargers, integer=True)
    on_chord, along = (
        milp.variables(np.zeros((sites, len(lows))), 0, 1, integer=True),
        milp.variables(np.zeros((sites, len(lows)))),
    )
    milp.rows(1, 1, (1, assigned.T))
    milp.rows(-INF, 0, (1, assigned[..., None]), (-1, opened[:, None, None]))
    milp.rows(0, 0, (1, on_chord), (-1, opened[:, None]))
    milp.rows(0, 0, (lows, on_chord), (1, along), (-1, chargers[:, None]))
    milp.rows(-INF, 0, (1, along[..., None]), ((lows - highs)[:, None], on_chord[..., None]))
    load = [(samples[:, None], assigned), (-problem.capacities[lows], on_chord), (-slopes, along)]
    if problem.gamma:  # the duals of Theorem 3.1, for each site's load and for the travel cost
        level, above = milp.variables(np.zeros(sites)), milp.variables(np.zeros((sites, points)))
        milp.rows(
            0, INF, (1, level[:, None, None]), (1, above[..., None]), (-problem.deviation[:, None], assigned[..., None])
        )
        load += [(np.array(problem.gamma), level[:, None]), (np.ones(1), above)]
        travel_level, travel_above = milp.variables([problem.gamma]), milp.variables(np.ones(points))
        milp.rows(
            0,
            INF,
            (1, travel_level),
            (1, travel_above[:, None]),
            (-(problem.travel_cost * problem.deviation).T, assigned.T),
        )
    milp.rows(-INF, 0, *load)
    if len(samples) == 1:  # the most over several samples is not submodular
        hints = _cut_chargers(problem, milp, assigned, chargers, deadline)
        start = min([start, *(_good_start(problem, hint) for hint in hints)], key=lambda p: float(problem.cost(p)))
    found = milp.solve(deadline - time.monotonic(), gap, start=(assigned, start == np.arange(sites)[:, None]))
    return found, found.values[assigned].argmax(axis=0), found.values[chargers].round().astype(int)


def _cut_chargers(
    problem: RobustProblem, milp: Milp, assigned: np.ndarray, chargers: np.ndarray, deadline: float
) -> np.ndarray:
    """Add cuts that deny fractions of sites the economy of large ones, and return the sets of sites seen open."""
    opened: list[np.ndarray] = []
    until = (3 * time.monotonic() + deadline) / 4
    while not opened or time.monotonic() < until:
        values = milp.solve(deadline - time.monotonic(), relaxed=True).values
        opened.append(values[assigned].max(axis=1) > 0.3)
        weights = problem.marginal_chargers(values[assigned])
        if not (short := (weights * values[assigned]).sum(axis=1) > values[chargers] + 0.01).any():
            break
        milp.rows(0, INF, (1, chargers[short, None]), (-weights[short], assigned[short]))
    return np.unique(opened[-12:], axis=0)


def _good_start(problem: RobustProblem, opened: np.ndarray) -> np.ndarray:
    """Everyone goes to the nearest open site; open, close or move sites while that is cheaper."""
    each = np.eye(len(problem.site_cost), dtype=bool)

    def nearest(opened: np.ndarray) -> np.ndarray:
        return np.where((opened | (problem.existing > 0))[..., None], problem.travel_cost, np.inf).argmin(axis=-2)

    for most_swaps in (0, 600):
        while True:
            pairs = (each[opened][:, None] | each[~opened]).reshape(-1, len(each))[:most_swaps]
            trials = np.concatenate([opened[None], opened ^ each, opened ^ pairs])
            if (best := problem.cost(nearest(trials)).argmin()) == 0:
                break
            opened = trials[best]
    return _improved(problem, nearest(opened))


def _improved(problem: RobustProblem, assignment: np.ndarray) -> np.ndarray:
    """Send one point to another open site while that is cheaper."""
    each = np.eye(len(assignment), dtype=bool)
    while True:
        trials = np.concatenate(
            [assignment[None], *(np.where(each, site, assignment) for site in np.unique(assignment))]
        )
        costs = np.concatenate([problem.cost(batch) for batch in np.array_split(trials, 1 + len(trials) // 200)])
        if not costs.min() < costs[0] - 1e-9:
            return assignment
        assignment = trials[costs.argmin()]
