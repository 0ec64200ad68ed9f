"""Solving the coverage problem: a greedy plan, then a mixed-integer programme, then the ties."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from planning.siting import coverage
from planning.siting.coverage import CoverageProblem
from planning.solving.milp import INF, Milp, NoSolution
from planning.solving.results import Status

_OUT_OF_REACH = 2.0
"""The distance that stands for no station in reach, as a share of the longest way."""


def solve_coverage(
    problem: CoverageProblem, time_limit: float = 120.0, gap: float = 1e-3, *, fill_counts: bool = False
) -> tuple[np.ndarray, Status]:
    """Find the plan that serves the most energy. Of equally good plans, it seeks a cheap one with short ways.

    Args:
        problem: The needs, sites and limits.
        time_limit: Seconds for the search.
        gap: The search stops when no plan can be better by more than this share.
        fill_counts: Build as many stations as the counts allow, even if fewer would serve as much.

    Returns:
        The chargers at each site, and how good that is. Without a budget, each new site is as large as is of use to
        it; `CoverageProblem.fewest_chargers` trims it. The plan misses the floors only if none that meets them was
        found.
    """
    started, problem = time.monotonic(), problem.without_useless_sizes()
    kinds = np.unique(problem.kind)[::-1]
    needs_by_kind = sum(len(np.unique(problem.arc_need[problem.kind[problem.arc_site] == kind])) for kind in kinds)
    if problem.budget < INF or problem.floors or needs_by_kind > len(np.unique(problem.arc_need)):
        return _solve(problem, time_limit, gap, fill_counts)
    # Nothing ties the kinds of station together, and two small searches are much quicker than one large one.
    plan, statuses = np.zeros_like(problem.standing), list[Status]()
    for done, kind in enumerate(kinds):
        own = problem.kind == kind
        part = replace(problem, standing=problem.standing * own, most=problem.most * own)
        seconds = (started + time_limit - time.monotonic()) / (len(kinds) - done)
        chargers, status = _solve(part, seconds, gap, fill_counts)
        plan += chargers
        statuses.append(status)
    served, bound = sum(each.objective for each in statuses), sum(each.bound or 0.0 for each in statuses)
    return plan, Status(served, bound, time.monotonic() - started, gap, any(each.timed_out for each in statuses))


def _solve(problem: CoverageProblem, time_limit: float, gap: float, fill_counts: bool) -> tuple[np.ndarray, Status]:
    started, small = time.monotonic(), problem.merged()

    def left(share: float) -> float:
        return started + share * time_limit - time.monotonic()

    plan = greedy_plan(problem)
    best, timed_out = coverage.value(small, plan), False
    bound = float(small.demand[np.unique(small.arc_need)].sum())

    def keep_better(found: np.ndarray) -> None:
        nonlocal plan, best
        if (worth := coverage.value(small, found)) > best + 1e-7 * abs(best):
            plan, best = found, worth

    if bound - best > 1e-9 * bound:
        with suppress(NoSolution):
            opened, limit = _most_in_reach(small, plan, left(0.35), gap / 2)
            bound, shortlist = min(bound, limit), opened | (plan > 0)
            if problem.budget == INF:
                keep_better(opened * problem.most)
            if bound - best > gap * best and shortlist.sum() < (small.most > 0).sum() / 2:
                among_few = replace(small, most=small.most * shortlist).merged()
                keep_better(_most_served(among_few, plan, left(0.55), gap, soft=True)[0])
    for soft in (True, False):  # floors that the first pass misses are binding in the second
        meets_floors = not small.floors or small.shortfalls(coverage.serve(small, plan)).sum() <= 1e-6
        if meets_floors and (not soft or bound - best <= max(gap, 1e-9) * best):
            break
        try:
            found, limit, timed_out = _most_served(small, plan, left(0.8 if soft else 0.95), gap, soft)
        except NoSolution as failure:
            timed_out = failure.timed_out
            continue
        bound, worth = min(bound, limit), coverage.value(small, found)
        if worth > best + 1e-7 * abs(best) or not soft:
            plan, best = found, worth

    if fill_counts:
        plan = _filled(problem, plan)
    elif problem.budget < INF and not timed_out:
        plan = _cheapest(small, plan, best, min(left(1.0), time_limit / 4))
    else:
        plan = _pruned(small, plan, best, started + time_limit)
    if problem.budget == INF:
        plan = _moved_closer(problem, small, plan, best, started + time_limit)
    served = float(coverage.serve(small, plan).sum())
    return plan, Status(served, max(bound, served), time.monotonic() - started, gap, timed_out)


def greedy_plan(problem: CoverageProblem) -> np.ndarray:
    """Open one site after another: the one that serves the most of what is left, or with a budget the most for its
    money. A site takes the nearest needs first."""
    plan, sites = problem.standing.copy(), problem.sites
    left = (problem.demand - problem.by_need(coverage.serve(problem, plan))).clip(0)
    counts, money = np.array(problem.counts, float), problem.budget
    sizes, purposes = np.arange(problem.capacity.shape[1]), problem.occupancy.shape[2]
    reach, by_purpose = problem.reach.sign().astype(float), np.eye(purposes)[problem.purpose]
    wanted, takes = np.full((len(sites), purposes), -1.0), np.zeros((len(sites), len(sizes), purposes))
    while True:
        now = reach @ (left[:, None] * by_purpose)
        changed = (now != wanted).any(axis=1)
        wanted = now
        takes[changed] = _room_for(problem.occupancy[changed], problem.capacity[changed], wanted[changed])
        allowed = (sizes > 0) & (sizes <= problem.most[:, None]) & (problem.cost <= money + 1e-6)
        allowed &= ((plan == 0) & (counts[problem.kind] >= 1))[:, None]
        gains = takes.sum(axis=2) * allowed
        if gains.max(initial=0) <= 1e-9 * problem.demand.sum():
            return plan
        scores = gains / (problem.cost + 1e-9) if problem.budget < INF else gains
        site, size = np.unravel_index(scores.argmax(), scores.shape)
        plan[site] = size if problem.budget < INF else problem.most[site]
        counts[problem.kind[site]] -= 1
        money -= problem.cost[site, size]
        arcs = problem.reach.data[problem.reach.indptr[site] : problem.reach.indptr[site + 1]] - 1
        nearest_first = problem.arc_need[arcs[np.argsort(problem.arc_distance[arcs], kind="stable")]]
        for purpose, kwh in enumerate(takes[site, size]):
            needs = nearest_first[problem.purpose[nearest_first] == purpose]
            left[needs] = np.minimum(left[needs], (left[needs].cumsum() - kwh).clip(0))


def _room_for(occupancy: np.ndarray, capacity: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the kWh that each site can take at each size, (sites, sizes, purposes), with short stays first."""
    free = np.repeat(capacity[:, :, None], occupancy.shape[1], axis=2)
    takes = np.zeros((*capacity.shape, wanted.shape[1]))
    for purpose in reversed(range(wanted.shape[1])):
        use = occupancy[:, None, :, purpose]
        takes[..., purpose] = np.minimum(wanted[:, None, purpose], ((free + 1e-12) / (use + 1e-15)).min(axis=2))
        free = (free - use * takes[..., purpose, None]).clip(0)
    return takes


def _programme(
    problem: CoverageProblem, plan: np.ndarray, prices: np.ndarray | float, worth: float, soft: bool
) -> tuple[Milp, np.ndarray, np.ndarray, np.ndarray]:
    """Return the programme, its variables for the chargers and the arcs, and the chargers' values in `plan`."""
    milp, arcs = Milp(), np.arange(len(problem.arc_need))
    has, room = coverage.add_chargers(milp, problem, prices, any_size=problem.budget < INF)
    flows = coverage.add_flows(milp, problem, arcs, -worth, room)
    coverage.add_cover_cuts(milp, problem, flows, has[:, 0])
    coverage.add_floors(milp, problem, arcs, flows, soft=soft)
    return milp, has, flows, np.arange(has.shape[1]) < plan[:, None]


def _most_in_reach(problem: CoverageProblem, plan: np.ndarray, seconds: float, gap: float) -> tuple[np.ndarray, float]:
    """Solve a much smaller relaxation, and return the sites that it opens and its bound.

    Without a budget, it ignores the stations' room, and its plan is optimal whenever no station is too small.
    """
    milp, needs = Milp(), np.arange(len(problem.demand))
    opened = milp.variables(0, problem.standing > 0, problem.most > 0, integer=True)
    share = milp.variables(-problem.demand, 0, 1)
    milp.entries(np.zeros(len(needs)), INF, (problem.arc_need, opened[problem.arc_site], 1), (needs, share, -1))
    for kind, count in enumerate(problem.counts):
        milp.rows(-INF, count, ((problem.kind == kind) & (problem.standing == 0), opened))
    if problem.budget < INF:  # without one, these dense rows keep HiGHS's presolve busy far beyond its time limit
        _add_pooled_room(milp, problem, opened, share)
    found = milp.solve(seconds, gap, start=(opened, plan > 0))
    return found.values[opened] > 0.5, -found.bound


def _add_pooled_room(milp: Milp, problem: CoverageProblem, opened: np.ndarray, share: np.ndarray) -> None:
    """Let the stations of a kind pool their room in the busiest hour, and buy more of it at their lowest price."""
    sites, first = problem.sites, np.maximum(problem.standing, 1)
    first_room, first_cost = problem.capacity[sites, first], problem.cost[sites, first]
    more_room = milp.variables(np.zeros(len(sites)))
    most_more = (problem.capacity[sites, problem.most] - first_room).clip(0)
    milp.rows(-INF, 0, (1, more_room[:, None]), (-most_more[:, None], opened[:, None]))
    gained = problem.capacity - first_room[:, None]
    prices = np.where(gained > 0, (problem.cost - first_cost[:, None]) / gained.clip(1e-12), INF).min(axis=1)
    milp.rows(-INF, problem.budget, (first_cost, opened), (np.where(most_more > 0, prices, 0), more_room))
    for kind in np.unique(problem.kind):
        own = problem.kind == kind
        served = np.setdiff1d(problem.arc_need, problem.arc_need[~own[problem.arc_site]])  # by no other kind
        least_use = problem.occupancy[own].min(axis=0)[:, problem.purpose[served]] * problem.demand[served]
        busiest = least_use[least_use.sum(axis=1).argmax()]
        milp.rows(-INF, 0, (busiest, share[served]), (-first_room[own], opened[own]), (-1, more_room[own]))


def _most_served(
    problem: CoverageProblem, plan: np.ndarray, seconds: float, gap: float, soft: bool
) -> tuple[np.ndarray, float, bool]:
    milp, has, _, start = _programme(problem, plan, 0.0, 1.0, soft)
    found = milp.solve(seconds, gap, start=(has, start) if soft else None)
    chargers = (found.values[has] > 0.5).sum(axis=1)
    return chargers if problem.budget < INF else chargers * problem.most, -found.bound, found.timed_out


def _cheapest(problem: CoverageProblem, plan: np.ndarray, served: float, seconds: float) -> np.ndarray:
    """Return the cheapest plan found that serves as much."""
    if served <= 0:
        return problem.standing if served == 0 else plan
    milp, has, flows, start = _programme(problem, plan, np.diff(problem.cost), 0.0, soft=False)
    milp.rows((1 - 1e-7) * served, INF, (1, flows))
    try:
        found = (milp.solve(seconds, 0.01, start=(has, start)).values[has] > 0.5).sum(axis=1)
    except NoSolution:
        return plan
    return min(plan, found, key=problem.capital)


def _pruned(problem: CoverageProblem, plan: np.ndarray, served: float, deadline: float) -> np.ndarray:
    """Close the new sites without which as much is served, trying the least used first."""
    used = problem.by_purpose(coverage.serve(problem, plan)).sum(axis=1)
    for site in sorted(np.flatnonzero(plan > problem.standing), key=used.__getitem__):
        trial = np.where(problem.sites == site, 0, plan)
        if time.monotonic() < deadline and coverage.value(problem, trial) >= served - 1e-7 * abs(served):
            plan = trial
    return plan


def _savings(problem: CoverageProblem, plan: np.ndarray) -> np.ndarray:
    """Return by how much each closed site would shorten the ways to the nearest station; −1 if it cannot open."""
    nearest, arcs = np.full(len(problem.demand), _OUT_OF_REACH), plan[problem.arc_site] > 0
    np.minimum.at(nearest, problem.arc_need[arcs], problem.arc_distance[arcs])
    saved = problem.demand[problem.arc_need] * (nearest[problem.arc_need] - problem.arc_distance).clip(0)
    return np.where((plan == 0) & (problem.most > 0), np.bincount(problem.arc_site, saved, len(plan)), -1.0)


def _filled(problem: CoverageProblem, plan: np.ndarray) -> np.ndarray:
    """Open further sites, up to the counts, where they shorten the ways most."""
    plan = plan.copy()
    for kind, count in enumerate(problem.counts):
        of_kind = problem.kind == kind
        for _ in range(int(min(count - (plan > problem.standing)[of_kind].sum(), of_kind.sum()))):
            savings = np.where(of_kind, _savings(problem, plan), -1)
            if savings.max() >= 0:
                plan[savings.argmax()] = problem.most[savings.argmax()]
    return plan


def _moved_closer(
    problem: CoverageProblem, small: CoverageProblem, plan: np.ndarray, served: float, deadline: float
) -> np.ndarray:
    """Move one new station at a time to where it shortens the ways most, if as much is served from there."""
    moved = True
    while moved:
        moved = False
        for site in np.flatnonzero(plan > problem.standing):
            if time.monotonic() > deadline:
                return plan
            rest = np.where(problem.sites == site, 0, plan)
            savings = np.where(problem.kind == problem.kind[site], _savings(problem, rest), -1)
            for other in np.argsort(-savings, kind="stable")[:2]:
                trial = np.where(problem.sites == other, problem.most, rest)
                shorter = savings[other] > savings[site] * (1 + 1e-9) + 1e-9
                if shorter and coverage.value(small, trial) >= served - 1e-7 * abs(served):
                    plan, moved = trial, True
                    break
    return plan
