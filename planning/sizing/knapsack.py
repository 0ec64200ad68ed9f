"""The multiple-choice knapsack: one size for each station, at the least cost, with their parts within the limits."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planning.solving.milp import INF, Milp, NoSolution, Solution

_FIRST_OPTIONS = 6  # of each station, in the small problem that gives a first plan
_RELAXATION_SECONDS = 60  # at least, because there is no answer at all without the relaxation


@dataclass(frozen=True, eq=False)
class Options:
    """One station's possible sizes.

    Attributes:
        sizes: Chargers and waiting places, (options, 2).
        costs: The cost of each option.
        rows: What each option adds to each limit in each slot, (options, limits × slots). No entry is negative.
    """

    sizes: np.ndarray
    costs: np.ndarray
    rows: np.ndarray


class Choice(NamedTuple):
    """The index of each station's option, a lower bound on the cost, and whether the time ran out."""

    plan: np.ndarray
    bound: float
    timed_out: bool


def solve_knapsack(
    options: Sequence[Options], room: np.ndarray, scale: np.ndarray, seconds: float, gap: float
) -> Choice | None:
    """Choose the cheapest options whose rows add up to at most `room`. Returns None if nothing fits.

    Args:
        options: One entry a station.
        room: The limit of each row.
        scale: A typical size of each row, by which it is divided for the solver.
        seconds: The time limit.
        gap: The relative gap at which the search may stop.
    """
    deadline = time.monotonic() + seconds
    owner = np.repeat(np.arange(len(options)), [len(station.costs) for station in options])
    firsts = np.searchsorted(owner, np.arange(len(options)))
    costs = np.concatenate([station.costs for station in options])
    rows = np.concatenate([station.rows for station in options]) / scale
    room = room / scale + 1e-9

    def model(kept: np.ndarray) -> Milp:
        milp = Milp()
        taken = milp.variables(costs[kept], 0, INF, integer=True)
        milp.entries(np.ones(len(options)), 1, (owner[kept], taken, 1))
        milp.rows(-INF, room, (np.where(rows[kept] > 1e-7, rows[kept], 0).T, taken))
        return milp

    usable = np.flatnonzero((rows <= room).all(axis=1))
    if len(np.unique(owner[usable])) < len(options):
        return None
    try:
        relaxed = model(usable).solve(max(seconds, _RELAXATION_SECONDS), relaxed=True)
    except NoSolution:
        return None

    def solve(kept: np.ndarray, share_of_time: float, start: np.ndarray | None = None) -> Solution | None:
        left = max(deadline - time.monotonic(), 1)
        first_values = None if start is None else (np.arange(len(kept), dtype=np.int32), np.isin(kept, start))
        try:
            return model(kept).solve(share_of_time * left, gap, start=first_values)
        except NoSolution:
            return None

    # A first plan comes from each station's few options with the lowest reduced cost. It is often within the gap.
    by_reduced_cost = np.lexsort((relaxed.reduced_costs, owner[usable]))
    rank = np.arange(len(usable)) - np.searchsorted(owner[usable], owner[usable])
    promising = np.sort(usable[by_reduced_cost[rank < _FIRST_OPTIONS]])
    kept, first_plan, choice = usable, None, None
    if found := solve(promising, share_of_time=0.5):
        first_plan = promising[found.values > 0.5]
        choice = Choice(first_plan - firsts, relaxed.objective, found.timed_out)
        above_bound = costs[first_plan].sum() - relaxed.objective
        if above_bound <= gap * costs[first_plan].sum():
            return choice
        # An option whose reduced cost exceeds a known plan's distance from the bound is in no better plan.
        kept = np.union1d(usable[relaxed.reduced_costs <= above_bound], first_plan)
    if found := solve(kept, share_of_time=1, start=first_plan):
        choice = Choice(kept[found.values > 0.5] - firsts, max(found.bound, relaxed.objective), found.timed_out)
    return choice
