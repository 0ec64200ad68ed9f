"""Solving the coverage problem: a greedy plan starts a mixed-integer programme, and ties are broken afterwards."""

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
_SAME_VALUE = 1e-7
"""Plans whose values differ by less than this share are equally good."""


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
    started = time.monotonic()
    problem = problem.without_useless_sizes()
    kinds = np.unique(problem.kind)[::-1]
    needs_by_kind = sum(len(np.unique(problem.arc_need[problem.kind[problem.arc_site] == kind])) for kind in kinds)
    if problem.budget < INF or problem.floors or needs_by_kind > len(np.unique(problem.arc_need)):
        return _solve(problem, time_limit, gap, fill_counts)
    # Nothing ties the kinds of station together, and two small searches are much quicker than one large one.
    plan = np.zeros_like(problem.standing)
    statuses: list[Status] = []
    for done, kind in enumerate(kinds):
        own = problem.kind == kind
        part = replace(problem, standing=np.where(own, problem.standing, 0), most=np.where(own, problem.most, 0))
        seconds = (started + time_limit - time.monotonic()) / (len(kinds) - done)
        chargers, status = _solve(part, seconds, gap, fill_counts)
        plan += chargers
        statuses.append(status)
    served = sum(each.objective for each in statuses)
    bound = sum(each.bound for each in statuses if each.bound is not None)
    return plan, Status(served, bound, time.monotonic() - started, gap, any(each.timed_out for each in statuses))


def _solve(problem: CoverageProblem, time_limit: float, gap: float, fill_counts: bool) -> tuple[np.ndarray, Status]:
    """Improve the greedy plan by ever larger programmes until it meets the bound, and then break its ties."""
    started = time.monotonic()
    small = problem.merged()

    def seconds_until(share_of_limit: float) -> float:
        return started + share_of_limit * time_limit - time.monotonic()

    plan = greedy_plan(problem)
    best = coverage.value(small, plan)
    bound = float(small.demand[np.unique(small.arc_need)].sum())
    timed_out = False

    def keep_better(found: np.ndarray) -> None:
        nonlocal plan, best
        if (value := coverage.value(small, found)) > best + _SAME_VALUE * abs(best):
            plan, best = found, value

    if bound - best > 1e-9 * bound:
        with suppress(NoSolution):
            opened, relaxed_bound = _most_in_reach(small, plan, seconds_until(0.35), gap / 2)
            bound = min(bound, relaxed_bound)
            shortlist = opened | (plan > 0)
            if problem.budget == INF:
                keep_better(np.where(opened, problem.most, 0))
            if bound - best > gap * best and shortlist.sum() < (small.most > 0).sum() / 2:
                among_few = replace(small, most=np.where(shortlist, small.most, 0)).merged()
                keep_better(_most_served(among_few, plan, seconds_until(0.55), gap, soft=True)[0])
    for soft in (True, False):  # floors that the first pass misses are binding in the second
        meets_floors = not small.floors or small.shortfalls(coverage.serve(small, plan)).sum() <= 1e-6
        if meets_floors and (not soft or bound - best <= max(gap, 1e-9) * best):
            break
        try:
            found, new_bound, timed_out = _most_served(small, plan, seconds_until(0.8 if soft else 0.95), gap, soft)
        except NoSolution as failure:
            timed_out = failure.timed_out
            continue
        bound = min(bound, new_bound)
        if soft:
            keep_better(found)
        else:
            plan, best = found, coverage.value(small, found)

    if fill_counts:
        plan = _filled(problem, plan)
    elif problem.budget < INF and not timed_out:
        plan = _cheapest(small, plan, best, min(seconds_until(1.0), time_limit / 4))
    else:
        plan = _pruned(small, plan, best, started + time_limit)
    if problem.budget == INF:
        plan = _moved_closer(problem, small, plan, best, started + time_limit)
    served = float(coverage.serve(small, plan).sum())
    return plan, Status(served, max(bound, served), time.monotonic() - started, gap, timed_out)


def _reaches(problem: CoverageProblem, plan: np.ndarray, value: float) -> bool:
    """Tell whether a plan is at least as good as this value."""
    return coverage.value(problem, plan) >= value - _SAME_VALUE * abs(value)


def greedy_plan(problem: CoverageProblem) -> np.ndarray:
    """Open one site after another, each time the one that serves the most of what is left.

    With a budget, it is the site and size that serve the most for their money. A site takes the nearest needs first.
    """
    plan = problem.standing.copy()
    left = (problem.demand - problem.by_need(coverage.serve(problem, plan))).clip(0)
    counts = np.array(problem.counts, float)
    money = problem.budget
    sizes = np.arange(problem.capacity.shape[1])
    purposes = problem.occupancy.shape[2]
    reach = problem.reach.sign().astype(float)
    by_purpose = np.eye(purposes)[problem.purpose]
    wanted = np.full((len(plan), purposes), np.nan)  # the kWh that are left in each site's reach
    takes = np.zeros((len(plan), len(sizes), purposes))
    while True:
        now = reach @ (left[:, None] * by_purpose)
        changed = (now != wanted).any(axis=1)
        wanted = now
        takes[changed] = _room_for(problem.occupancy[changed], problem.capacity[changed], wanted[changed])
        allowed = (sizes > 0) & (sizes <= problem.most[:, None]) & (problem.cost <= money + 1e-6)
        allowed &= ((plan == 0) & (counts[problem.kind] >= 1))[:, None]
        gains = np.where(allowed, takes.sum(axis=2), 0)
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
    problem: CoverageProblem, plan: np.ndarray, prices: np.ndarray | float, kwh_value: float, soft: bool
) -> tuple[Milp, np.ndarray, np.ndarray, np.ndarray]:
    """Return the programme, its variables for the chargers and the arcs, and the chargers' values in `plan`."""
    milp = Milp()
    arcs = np.arange(len(problem.arc_need))
    has, room = coverage.add_chargers(milp, problem, prices, any_size=problem.budget < INF)
    flows = coverage.add_flows(milp, problem, arcs, -kwh_value, room)
    coverage.add_cover_cuts(milp, problem, flows, has[:, 0])
    coverage.add_floors(milp, problem, arcs, flows, soft=soft)
    return milp, has, flows, np.arange(has.shape[1]) < plan[:, None]


def _most_in_reach(problem: CoverageProblem, plan: np.ndarray, seconds: float, gap: float) -> tuple[np.ndarray, float]:
    """Solve a much smaller relaxation, and return the sites that it opens and its bound.

    Without a budget, it ignores the stations' room, and its plan is optimal whenever no station is too small.
    """
    milp = Milp()
    needs = np.arange(len(problem.demand))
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
    sites = problem.sites
    first = np.maximum(problem.standing, 1)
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
    """Solve the whole programme from a plan. Return the best plan, a bound, and whether time ran out."""
    milp, has, _, start = _programme(problem, plan, prices=0.0, kwh_value=1.0, soft=soft)
    found = milp.solve(seconds, gap, start=(has, start) if soft else None)
    chargers = (found.values[has] > 0.5).sum(axis=1)
    if problem.budget == INF:  # the programme chose only which sites are open
        chargers = np.where(chargers > 0, problem.most, 0)
    return chargers, -found.bound, found.timed_out


def _cheapest(problem: CoverageProblem, plan: np.ndarray, served: float, seconds: float) -> np.ndarray:
    """Return the cheapest plan found that serves as much."""
    if served == 0:
        return problem.standing
    if served < 0:  # the plan misses floors
        return plan
    milp, has, flows, start = _programme(problem, plan, np.diff(problem.cost), kwh_value=0.0, soft=False)
    milp.rows((1 - _SAME_VALUE) * served, INF, (1, flows))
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
        if time.monotonic() < deadline and _reaches(problem, trial, served):
            plan = trial
    return plan


def _savings(problem: CoverageProblem, plan: np.ndarray, kind: int) -> np.ndarray:
    """Return by how much each site would shorten the ways to the nearest station.

    It is −∞ for a site that is open, may not be opened, or is of another kind.
    """
    nearest = np.full(len(problem.demand), _OUT_OF_REACH)
    arcs = plan[problem.arc_site] > 0
    np.minimum.at(nearest, problem.arc_need[arcs], problem.arc_distance[arcs])
    saved = problem.demand[problem.arc_need] * (nearest[problem.arc_need] - problem.arc_distance).clip(0)
    may_open = (plan == 0) & (problem.most > 0) & (problem.kind == kind)
    return np.where(may_open, np.bincount(problem.arc_site, saved, len(plan)), -np.inf)


def _filled(problem: CoverageProblem, plan: np.ndarray) -> np.ndarray:
    """Open further sites, up to the counts, where they shorten the ways most."""
    plan = plan.copy()
    for kind, count in enumerate(problem.counts):
        of_kind = problem.kind == kind
        for _ in range(int(min(count - (plan > problem.standing)[of_kind].sum(), of_kind.sum()))):
            savings = _savings(problem, plan, kind)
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
            savings = _savings(problem, rest, problem.kind[site])
            for other in np.argsort(-savings, kind="stable")[:2]:
                trial = np.where(problem.sites == other, problem.most, rest)
                shorter = savings[other] > savings[site] * (1 + 1e-9) + 1e-9
                if shorter and _reaches(small, trial, served):
                    plan, moved = trial, True
                    break
    return plan
