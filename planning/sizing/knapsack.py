"""The multiple-choice knapsack: one size for each station, at the least cost, with their parts within the limits."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planning.solving.milp import INF, Milp, NoSolution

_FIRST_OPTIONS = 6  # of each station, in the small problem that gives a first plan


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
    owner = np.repeat(np.arange(len(options)), [len(o.costs) for o in options])
    costs, rows = np.concatenate([o.costs for o in options]), np.concatenate([o.rows for o in options]) / scale
    room, firsts = room / scale + 1e-9, np.searchsorted(owner, np.arange(len(options)))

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
        relaxed = model(usable).solve(max(seconds, 60), relaxed=True)
    except NoSolution:
        return None
    by_reduced_cost = np.lexsort((relaxed.reduced_costs, owner[usable]))
    rank = np.arange(len(usable)) - np.searchsorted(owner[usable], owner[usable])
    best = None
    for kept in (np.sort(usable[by_reduced_cost[rank < _FIRST_OPTIONS]]), usable):
        start, complete = None, best is not None or kept is usable
        if best is not None:
            # An option whose reduced cost exceeds a known plan's distance from the bound is in no better plan.
            kept = np.union1d(usable[relaxed.reduced_costs <= costs[best].sum() - relaxed.objective], best)
            start = (np.arange(len(kept), dtype=np.int32), np.isin(kept, best))
        left = max(deadline - time.monotonic(), 1)
        try:
            found = model(kept).solve(left if complete else left / 2, gap, start=start)
        except NoSolution:
            continue
        best, bound = kept[found.values > 0.5], max(found.bound, relaxed.objective) if complete else relaxed.objective
        if costs[best].sum() - bound <= gap * costs[best].sum():
            break
    return None if best is None else Choice(best - firsts, bound, found.timed_out)
