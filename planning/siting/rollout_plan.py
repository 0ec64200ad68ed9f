"""A plan that is built over years, compared with building it all now and with planning one year at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.errors import InputError, option
from planning.economics.ledger import ledger
from planning.operation.running import affordable_runs, operate
from planning.siting.catchments import Catchments
from planning.siting.coverage import CoverageProblem, serve
from planning.siting.coverage_plan import coverage_plan, planning_area
from planning.siting.coverage_search import greedy_plan
from planning.siting.options import Rollout
from planning.siting.rollout import RolloutProblem, solve_rollout, year_by_year
from planning.siting.stations import scenario_of
from planning.siting.world import World
from planning.solving.milp import INF
from planning.solving.results import InfeasibleError, Plan, Record

_MOST_CANDIDATES = 150
_SHORTLIST_BUDGETS = 3
_DRIVERS_SIMULATED = 3e5  # for each year of each network


@dataclass(frozen=True)
class RolloutYear(Record):
    """One year of a roll-out. It is a row of `plan.records["rollout"]`.

    Attributes:
        year: Its number, from 1.
        ev_share: The share of cars that is electric.
        budget: The money that may be spent, or None without a limit.
        capital: The money that is spent at its start.
        new_stations: The stations that open.
        new_chargers: The chargers that are added, at new stations or at earlier ones.
        served_share: The share of its demand that has room at a station in reach, a competitor's included.
        cash: What it earns in simulation beyond building nothing, after energy and maintenance.

    Example:
        >>> year = RolloutYear(1, 0.1, 200_000.0, 144_000.0, 1, 1, served_share=0.4, cash=50_000.0)
        >>> year.budget - year.capital  # this lapses
        56000.0
    """

    year: int
    ev_share: float
    budget: float | None
    capital: float
    new_stations: int
    new_chargers: int
    served_share: float
    cash: float


@dataclass(frozen=True)
class Purchase(Record):
    """The chargers that a roll-out adds to one station in one year. It is a row of `plan.records["purchases"]`.

    Attributes:
        year: The year at whose start they are bought, from 1.
        station: The station's name in the scenario.
        chargers: How many are added.
        capital: What they cost, with their waiting places, and with the site if it is new.

    Example:
        >>> purchases = [Purchase(1, "Market", 1, 144_000.0), Purchase(3, "Market", 1, 40_000.0)]
        >>> sum(purchase.capital for purchase in purchases if purchase.year <= 2)
        144000.0
    """

    year: int
    station: str
    chargers: int
    capital: float


@dataclass(frozen=True)
class Strategy(Record):
    """A roll-out, or another way to build that it is compared with. It is a row of `plan.records["strategies"]`.

    Attributes:
        strategy: `roll-out`, `all now` or `one year at a time`.
        capital: All that it buys.
        within_budgets: Whether it keeps to the yearly budgets.
        npv: Its net present value against building nothing, from each year's simulation and ledger.
        objective: Its value in the search's own model, which includes any public value.

    Example:
        >>> Strategy("all now", 330_000.0, within_budgets=False, npv=690_000.0, objective=700_000.0).row()["npv"]
        690000.0
    """

    strategy: str
    capital: float
    within_budgets: bool
    npv: float
    objective: float


def plan_rollout(world: World, rollout: Rollout, seed: int) -> Plan:
    """Choose what to build in each year. The plan's scenario is the last year's network under that year's demand."""
    options, costs = world.options, world.costs
    years = len(rollout.ev_shares)
    if years > costs.years:
        raise InputError(f"the roll-out lasts {years} years but the costs count {costs.years}; raise costs.years")
    if options.district_floor:
        raise InputError(f"a roll-out seeks the highest NPV and has no floors; remove {option('district_floor')}")
    area, source = planning_area(world, detail=0.5 / years)
    last, shortlist_note = _shortlisted(area.problem.without_useless_sizes(), rollout)
    area = replace(area, problem=last)
    growth = _Growth(area, rollout.ev_shares, seed)
    problem = _rollout_problem(area, rollout, growth)
    stepwise = year_by_year(problem, 0.35 * options.time_limit)
    schedule, status = solve_rollout(problem, stepwise, 0.65 * options.time_limit)
    if not schedule.any() and status.timed_out:
        raise InfeasibleError(f"no station that earns its cost was found in time; raise {option('time_limit')}")
    if not schedule.any():
        raise InfeasibleError(
            "no station earns its cost within these budgets; raise the budgets or the prices of the offer, or give "
            "the roll-out a public_value_per_kwh"
        )

    schedules = {"roll-out": schedule, "all now": np.tile(schedule[-1], (years, 1)), "one year at a time": stepwise}
    strategies = [_strategy(name, each, problem, growth) for name, each in schedules.items()]
    notes = [
        f"The roll-out seeks the highest net present value over {costs.years} years at {100 * costs.interest:g}%. The "
        f"scenario is its last year, in which {rollout.ev_shares[-1]:.0%} of cars are electric. "
        f"{source}{shortlist_note}",
        '"All now" buys the same network in the first year. "One year at a time" builds what is best each year if that '
        "year's demand were to last. The search's objective assumes that half of the allowed loss is turned away, and "
        "leaves out demand charges; each NPV is from simulating every year.",
    ]
    final = np.where(area.competitors, last.standing, schedule[-1])
    plan = coverage_plan(area, final, growth.all_flows(years - 1, schedule[-1]), status, notes, seed)
    plan = plan.with_records("purchases", _purchases(problem, schedule, plan.scenario.names))
    plan = plan.with_records("rollout", _years(problem, schedule, rollout, growth))
    plan = plan.with_records("strategies", strategies)
    return plan.with_summary(replace(plan.summary, rollout_npv=strategies[0].npv))


def _shortlisted(last: CoverageProblem, rollout: Rollout) -> tuple[CoverageProblem, str]:
    """Return the last year's problem with fewer candidates if it has too many, and then a sentence that says so."""
    if (last.most > last.standing).sum() <= _MOST_CANDIDATES:
        return last, ""
    ample = replace(last, budget=_SHORTLIST_BUDGETS * min(sum(rollout.yearly_budgets), last.budget))
    last = replace(last, most=np.where(greedy_plan(ample) > 0, last.most, 0))
    return last, (
        f" The search and its bound cover the {(last.most > last.standing).sum():,} stations that a greedy plan "
        f"for the last year opens with {_SHORTLIST_BUDGETS:g} times the budgets."
    )


class _Growth:
    """The demand of each year, and what a network of the own stations earns under it in simulation.

    Competitors keep what they would serve without any new station, so that the plan is not credited with their drivers.

    Attributes:
        years: Each year's coverage problem, without the competitors and without the demand that they serve.
    """

    def __init__(self, area: Catchments, ev_shares: tuple[float, ...], seed: int) -> None:
        self._area = area
        self._seed = seed
        self._flows: dict[tuple[int, bytes], np.ndarray] = {}
        self._cash: dict[tuple[int, bytes], float] = {}
        self._competitors_flows = []
        self._demand_kwh = []
        self.years = []
        last, competitors = area.problem, area.competitors
        own = replace(last, standing=np.where(competitors, 0, last.standing), most=np.where(competitors, 0, last.most))
        for share in ev_shares:
            whole = replace(last, demand=last.demand * share / ev_shares[-1])
            taken = np.where(competitors[whole.arc_site], serve(whole, whole.standing, nearby=True), 0.0)
            self._competitors_flows.append(taken)
            self._demand_kwh.append(whole.demand.sum())
            self.years.append(replace(own, demand=(whole.demand - whole.by_need(taken)).clip(0)))

    def all_flows(self, year: int, plan: np.ndarray) -> np.ndarray:
        """Return the kWh on each arc, to the plan's stations and to the competitors."""
        return self._own_flows(year, plan) + self._competitors_flows[year]

    def served_share(self, year: int, plan: np.ndarray) -> float:
        """Return the share of a year's demand that the plan and the competitors serve."""
        return float(self.all_flows(year, plan).sum() / self._demand_kwh[year])

    def gains(self, schedule: np.ndarray) -> np.ndarray:
        """Return each year's cash beyond that of the existing stations alone."""
        standing = self.years[0].standing
        return np.array([self._earned(t, plan) - self._earned(t, standing) for t, plan in enumerate(schedule)])

    def _own_flows(self, year: int, plan: np.ndarray) -> np.ndarray:
        key = (year, plan.tobytes())
        if key not in self._flows:
            problem = self.years[year]
            self._flows[key] = serve(problem, plan, nearby=True, protected=problem.standing > 0)
        return self._flows[key]

    def _earned(self, year: int, plan: np.ndarray) -> float:
        if not plan.any():
            return 0.0
        key = (year, plan.tobytes())
        if key not in self._cash:
            stations = self._area.stations(plan, self._own_flows(year, plan))
            scenario = scenario_of(self._area.world, "coverage", stations)
            operation = operate(scenario, seed=self._seed, runs=affordable_runs(scenario, _DRIVERS_SIMULATED))
            self._cash[key] = ledger(operation).yearly.total
        return self._cash[key]


def _rollout_problem(area: Catchments, rollout: Rollout, growth: _Growth) -> RolloutProblem:
    world = area.world
    kinds = [facility.kind for facility in area.facilities]
    margins = np.array([[world.margin(kind, purpose) for purpose in world.demand.purposes] for kind in kinds])
    admitted = 1 - world.options.loss / 2  # the whole loss is reached only in the busiest hour
    return RolloutProblem(
        years=tuple(year.merged() for year in growth.years),
        budgets=rollout.yearly_budgets,
        margin=(margins.clip(0) + rollout.public_value_per_kwh) * admitted,
        upkeep=np.array([world.prices(kind).upkeep for kind in kinds]),
        interest=world.costs.interest,
        lifetime=world.costs.years,
    )


def _strategy(name: str, schedule: np.ndarray, problem: RolloutProblem, growth: _Growth) -> Strategy:
    spending = problem.spending(schedule)
    return Strategy(
        name,
        capital=problem.years[0].capital(schedule[-1]),
        within_budgets=bool((spending <= np.array(problem.budgets) + 1e-3).all()),
        npv=float(growth.gains(schedule) @ problem.at_end - spending @ problem.at_start),
        objective=problem.npv(schedule),
    )


def _before(problem: RolloutProblem, schedule: np.ndarray) -> np.ndarray:
    """Return the chargers at each site before each year's purchases."""
    return np.vstack([problem.years[0].standing, schedule[:-1]])


def _purchases(problem: RolloutProblem, schedule: np.ndarray, names: Sequence[str]) -> list[Purchase]:
    name_of = dict(zip(np.flatnonzero(schedule[-1]).tolist(), names, strict=True))
    cost = problem.years[0].cost
    before = _before(problem, schedule)
    purchases = []
    for year, site in np.argwhere(schedule > before).tolist():
        old, new = before[year, site], schedule[year, site]
        purchases.append(Purchase(year + 1, name_of[site], int(new - old), float(cost[site, new] - cost[site, old])))
    return purchases


def _years(problem: RolloutProblem, schedule: np.ndarray, rollout: Rollout, growth: _Growth) -> list[RolloutYear]:
    before = _before(problem, schedule)
    spending = problem.spending(schedule)
    gains = growth.gains(schedule)
    return [
        RolloutYear(
            year=t + 1,
            ev_share=rollout.ev_shares[t],
            budget=budget if budget < INF else None,
            capital=float(spending[t]),
            new_stations=int(((schedule[t] > 0) & (before[t] == 0)).sum()),
            new_chargers=int((schedule[t] - before[t]).sum()),
            served_share=growth.served_share(t, schedule[t]),
            cash=float(gains[t]),
        )
        for t, budget in enumerate(problem.budgets)
    ]
