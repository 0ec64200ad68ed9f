"""The capacitated maximal covering problem: the most energy served within reach, by queues of limited size.

A need is the energy that one place wants for one purpose. An arc joins a need to a site within its reach. A plan is
the number of chargers at each site. Without capacities this is the problem of Church and ReVelle, "The maximal
covering location problem".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from planning.solving.milp import INF, Milp
from planning.town.streets import sum_by_group

SHORTFALL_PENALTY = 1000.0
"""What a kWh below a district's floor costs the search, in kWh served."""
_TIE_BREAK = 1e-4  # small enough that no preference among equally good flows costs a kWh served
_CROWDING_STEPS = 4


@dataclass(frozen=True, eq=False)
class CoverageProblem:
    """Needs, sites, the arcs between them, and the limits on what may be built.

    Attributes:
        demand: The kWh a day of each need.
        purpose: The purpose of each need, from 0.
        district: The district of each need, or −1.
        arc_need: The need of each arc.
        arc_site: The site of each arc.
        arc_distance: The length of each arc, as a share of the longest that is allowed.
        kind: For each site, the index in `counts` that it counts towards.
        occupancy: The chargers in use for each kWh a day, (sites, hours, purposes).
        capacity: The most that may be in use on average in any hour with 0, 1, … chargers, (sites, sizes).
        cost: The capital for 0, 1, … chargers, (sites, sizes).
        standing: The chargers that each site has already. Such a site is left as it is.
        most: The most chargers that each site may have.
        counts: The most new stations of each kind.
        budget: The most capital.
        floors: The kWh a day that each district must get.
    """

    demand: np.ndarray
    purpose: np.ndarray
    district: np.ndarray
    arc_need: np.ndarray
    arc_site: np.ndarray
    arc_distance: np.ndarray
    kind: np.ndarray
    occupancy: np.ndarray
    capacity: np.ndarray
    cost: np.ndarray
    standing: np.ndarray
    most: np.ndarray
    counts: tuple[float, ...] = (INF, INF)
    budget: float = INF
    floors: tuple[float, ...] = ()

    @property
    def sites(self) -> np.ndarray:
        """The numbers of the sites."""
        return np.arange(len(self.kind))

    @cached_property
    def reach(self) -> sparse.csr_array:
        """The number of each arc plus one, by site (row) and need."""
        arcs = np.arange(1, len(self.arc_need) + 1)
        return sparse.csr_array((arcs, (self.arc_site, self.arc_need)), shape=(len(self.kind), len(self.demand)))

    @cached_property
    def busy_hours(self) -> np.ndarray:
        """For each site, the hours that can be its busiest: no other hour is as full for every purpose."""
        profiles, which = np.unique(self.occupancy, axis=0, return_inverse=True)
        as_full = np.asarray((profiles[:, :, None] <= profiles[:, None, :]).all(axis=3))
        earlier = np.tri(profiles.shape[1], k=-1, dtype=bool)
        return ~(as_full & (~as_full.swapaxes(1, 2) | earlier)).any(axis=2)[which.ravel()]

    def capital(self, plan: np.ndarray) -> float:
        """Return what a plan costs to build."""
        return float(self.cost[self.sites, plan].sum())

    def by_purpose(self, flows: np.ndarray) -> np.ndarray:
        """Add up the kWh on the arcs by site and purpose."""
        purposes = self.occupancy.shape[2]
        cells = self.arc_site * purposes + self.purpose[self.arc_need]
        return np.bincount(cells, flows, len(self.kind) * purposes).reshape(-1, purposes)

    def by_need(self, flows: np.ndarray) -> np.ndarray:
        """Add up the kWh on the arcs by need."""
        return np.bincount(self.arc_need, flows, len(self.demand))

    def shortfalls(self, flows: np.ndarray) -> np.ndarray:
        """Return the kWh by which each district stays below its floor."""
        served = sum_by_group(self.district, self.by_need(flows), len(self.floors))
        return (np.array(self.floors) - served).clip(0)

    def loads(self, flows: np.ndarray) -> np.ndarray:
        """Return the offered load of these flows, in chargers, (sites, hours)."""
        return np.einsum("shp,sp->sh", self.occupancy, self.by_purpose(flows))

    def fewest_chargers(self, flows: np.ndarray) -> np.ndarray:
        """Return the fewest chargers with which each site has room for these flows, up to its `most`."""
        peak = self.loads(flows).max(axis=1)
        return np.minimum((self.capacity < peak[:, None] - 1e-7).sum(axis=1), self.most)

    def without_useless_sizes(self) -> "CoverageProblem":
        """Return the problem with no new site larger than all the demand in its reach could fill."""
        useful = np.maximum(self.fewest_chargers(self.demand[self.arc_need]), np.minimum(self.most, 1))
        return replace(self, most=np.where(self.standing > 0, self.standing, useful))

    def merged(self) -> "CoverageProblem":
        """Return a smaller problem with the same optimum, in which needs with the same sites in reach are one."""
        usable = self.most[self.arc_site] > 0
        # The hash of a need's set of sites is the sum of their random numbers.
        site_hashes = np.random.default_rng(0).integers(2**62, size=len(self.kind))
        keys = np.zeros(len(self.demand), np.int64)
        np.add.at(keys, self.arc_need[usable], site_hashes[self.arc_site[usable]])
        district = self.district if self.floors else np.full_like(self.district, -1)
        _, first, group = np.unique([keys, self.purpose, district], axis=1, return_index=True, return_inverse=True)
        group = group.ravel()
        arcs = usable & (first[group[self.arc_need]] == self.arc_need)
        return replace(
            self,
            demand=np.bincount(group, self.demand),
            purpose=self.purpose[first],
            district=district[first],
            arc_need=group[self.arc_need[arcs]],
            arc_site=self.arc_site[arcs],
            arc_distance=self.arc_distance[arcs],
        )


def add_flows(
    milp: Milp, problem: CoverageProblem, arcs: np.ndarray, costs: np.ndarray | float, room: np.ndarray
) -> np.ndarray:
    """Add the kWh on some arcs to a programme, within each need's demand and each site's room.

    Args:
        milp: The programme.
        problem: The needs and sites.
        arcs: The arcs to add.
        costs: The cost of a kWh on each of them.
        room: The variables whose sum over the last axis is the most chargers that a site may have in use.

    Returns:
        The variables of the arcs.
    """
    need, site = problem.arc_need[arcs], problem.arc_site[arcs]
    flows = milp.variables(np.broadcast_to(costs, len(arcs)), 0, problem.demand[need])
    milp.entries(np.full(len(problem.demand), -INF), problem.demand, (need, flows, 1))
    totals = milp.variables(np.zeros((len(problem.kind), problem.occupancy.shape[2])))
    cell = site * totals.shape[1] + problem.purpose[need]
    milp.entries(np.zeros(totals.size), 0, (cell, flows, 1), (np.arange(totals.size), totals.ravel(), -1))
    busy_site, hour = np.nonzero(problem.busy_hours & np.isin(problem.sites, site)[:, None])
    if len(hour):
        milp.rows(-INF, 0, (problem.occupancy[busy_site, hour], totals[busy_site]), (-1, room[busy_site]))
    return flows


def add_floors(milp: Milp, problem: CoverageProblem, arcs: np.ndarray, flows: np.ndarray, *, soft: bool = True) -> None:
    """Add the districts' floors. Soft ones may be missed, at `SHORTFALL_PENALTY` a kWh."""
    if not problem.floors:
        return
    district = problem.district[problem.arc_need[arcs]]
    short = milp.variables(np.full(len(problem.floors), SHORTFALL_PENALTY), 0, INF if soft else 0)
    inside = district >= 0
    milp.entries(np.array(problem.floors), INF, (district[inside], flows[inside], 1), (np.arange(len(short)), short, 1))


def add_chargers(
    milp: Milp, problem: CoverageProblem, prices: np.ndarray | float = 0.0, *, any_size: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Add the choice of each site's size, within the counts and the budget.

    Args:
        milp: The programme.
        problem: The sites.
        prices: The objective's cost of each site's first, second, … charger, (sites, sizes − 1).
        any_size: If false, a site is either closed or as large as it may be.

    Returns:
        The variables that say whether a site has a first, second, … charger, and those of the room that this gives,
        for `add_flows`. If `any_size` is false there is only the first.
    """
    sites = problem.sites
    numbers = np.arange(1, problem.capacity.shape[1] if any_size else 2)
    low, high = numbers <= problem.standing[:, None], numbers <= problem.most[:, None]
    has = milp.variables(prices, low, high, integer=True)
    if any_size:
        gains, spending = np.diff(problem.capacity), np.diff(problem.cost)
        if has.shape[1] > 1:
            milp.rows(0, INF, (1, has[:, :-1, None]), (-1, has[:, 1:, None]))
    else:
        gains, spending = problem.capacity[sites, problem.most, None], problem.cost[sites, problem.most, None]
    room = milp.variables(np.zeros((len(sites), 1)))
    milp.rows(0, 0, (gains, has), (-1, room))
    for kind, count in enumerate(problem.counts):
        if count < INF:
            milp.rows(-INF, count, ((problem.kind == kind) & (problem.standing == 0), has[:, 0]))
    if problem.budget < INF:
        milp.rows(-INF, problem.budget, (spending.ravel(), has.ravel()))
    return has, room


def add_cover_cuts(milp: Milp, problem: CoverageProblem, flows: np.ndarray, opened: np.ndarray) -> None:
    """Serve no more of a need than the openings in its reach add up to. This tightens the relaxation a great deal."""
    need = problem.arc_need
    parts = (need, flows, 1), (need, opened[problem.arc_site], -problem.demand[need])
    milp.entries(np.full(len(problem.demand), -INF), 0, *parts)


def serve(
    problem: CoverageProblem,
    plan: np.ndarray,
    *,
    nearby: bool = False,
    margins: np.ndarray | None = None,
    protected: np.ndarray | None = None,
) -> np.ndarray:
    """Return the kWh on each arc when a plan serves as much as it can.

    Args:
        problem: The needs and sites.
        plan: The chargers at each site.
        nearby: Among the ways to serve that much, take the one in which drivers go to near and uncrowded stations.
        margins: What a kWh earns on each arc. If they are given, the earnings are maximised in place of the energy.
        protected: Marks standing sites that together keep as much as they serve today. A plan's new stations then get
            only what the plan adds, so that they are not credited with the owner's present drivers.
    """
    arcs = np.flatnonzero(plan[problem.arc_site] > 0)
    flows = np.zeros(len(problem.arc_site))
    if not len(arcs):
        return flows
    milp = Milp()
    steps = _CROWDING_STEPS if nearby else 1
    # Each further quarter of a station's room costs a driver as much as a quarter of the longest way.
    kwh_per_charger = 1 / problem.occupancy.max(axis=(1, 2))
    crowding = _TIE_BREAK * np.outer(kwh_per_charger, np.arange(steps) / steps)
    room = milp.variables(crowding, 0, problem.capacity[problem.sites, plan, None] / steps)
    costs = -np.ones(len(arcs)) if margins is None else -margins[arcs]
    if nearby:
        costs += _TIE_BREAK * problem.arc_distance[arcs]
    variables = add_flows(milp, problem, arcs, costs, room)
    add_floors(milp, problem, arcs, variables)
    if protected is not None and protected.any():
        marked, kind = protected[problem.arc_site], problem.kind[problem.arc_site]
        kinds = np.arange(len(problem.counts))
        flows_today = serve(replace(problem, floors=()), problem.standing, nearby=nearby)
        today = np.bincount(kind[marked], flows_today[marked], len(kinds))
        kept = milp.variables(-10 * _TIE_BREAK, 0, today)  # this counts for more than short ways and room do
        inside = marked[arcs]
        milp.entries(np.zeros(len(kinds)), INF, (kind[arcs][inside], variables[inside], 1), (kinds, kept, -1))
    flows[arcs] = milp.solve(INF, relaxed=True).values[variables].clip(0)
    return flows


def value(problem: CoverageProblem, plan: np.ndarray) -> float:
    """Return the most kWh a day that a plan can serve, less the penalty for missing floors."""
    flows = serve(problem, plan)
    return float(flows.sum() - SHORTFALL_PENALTY * problem.shortfalls(flows).sum())
