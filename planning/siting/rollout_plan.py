"""A plan that is built over years, beside building it all now and beside planning one year at a time."""

from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.errors import InputError, option
from planning.economics.ledger import ledger
from planning.operation.running import affordable_runs, operate
from planning.siting.catchments import Catchments, catchments, standing_slots
from planning.siting.coverage import CoverageProblem, serve
from planning.siting.coverage_plan import candidate_slots, counts_of, coverage_plan
from planning.siting.coverage_search import greedy_plan
from planning.siting.options import Rollout
from planning.siting.rollout import RolloutProblem, solve_rollout, year_by_year
from planning.siting.stations import scenario_of
from planning.siting.world import World
from planning.solving.milp import INF
from planning.solving.results import InfeasibleError, Plan, Record

_MOST_CANDIDATES, _SHORTLIST_BUDGETS = 150, 3


@dataclass(frozen=True)
class RolloutYear(Record):
    """One year of the roll-out. `cash` is what it earns beyond building nothing, after energy and maintenance."""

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
    """The chargers that are added to one station at the start of one year, and their cost with any new site."""

    year: int
    station: str
    chargers: int
    capital: float


@dataclass(frozen=True)
class Strategy(Record):
    """One way to build.

    Attributes:
        strategy: Its name.
        capital: All that it buys.
        within_budgets: Whether it keeps to the yearly budgets.
        npv: Its net present value against building nothing, from each year's simulation and ledger.
        objective: Its value in the search's own model, which includes any public value.
    """

    strategy: str
    capital: float
    within_budgets: bool
    npv: float
    objective: float


def plan_rollout(world: World, rollout: Rollout, seed: int) -> Plan:
    """Choose what to build in each year. The plan's scenario is the last year's network under that year's demand."""
    options, costs, shares = world.options, world.costs, np.array(rollout.ev_shares)
    if len(shares) > costs.years:
        raise InputError(f"the roll-out lasts {len(shares)} years but the costs count {costs.years}; raise costs.years")
    if options.district_floor:
        raise InputError(f"a roll-out seeks the highest NPV and has no floors; remove {option('district_floor')}")
    slots, source = candidate_slots(world)
    area = catchments(world, [*standing_slots(world), *slots], detail=0.5 / len(shares))
    if not area.slots:
        raise InfeasibleError(
            f"there is no site to build on; allow one, or raise {option('fast')} or {option('parking')}"
        )
    limits = {"counts": counts_of(options), "budget": INF if options.budget is None else options.budget}
    last = replace(area.problem, **limits).without_useless_sizes()  # type: ignore[arg-type]
    if (last.most > last.standing).sum() > _MOST_CANDIDATES:
        ample = replace(last, budget=_SHORTLIST_BUDGETS * min(sum(rollout.yearly_budgets), last.budget))
        last = replace(last, most=last.most * (greedy_plan(ample) > 0))
        source += (
            f" The search and its bound cover the {(last.most > last.standing).sum():,} stations that a greedy plan "
            f"for the last year opens with {_SHORTLIST_BUDGETS:g} times the budgets."
        )
    whole_years = [replace(last, demand=last.demand * share / shares[-1]) for share in shares]
    # Competitors keep what they would serve today, so that the plan is not credited with their drivers.
    rivals = [serve(year, year.standing, nearby=True) * area.competitors[year.arc_site] for year in whole_years]
    own = {"standing": last.standing * ~area.competitors, "most": last.most * ~area.competitors}
    years = [
        replace(year, demand=(year.demand - year.by_need(taken)).clip(0), **own)
        for year, taken in zip(whole_years, rivals, strict=True)
    ]
    margins = [[world.margin(slot.kind, purpose) for purpose in world.demand.purposes] for slot in area.slots]
    problem = RolloutProblem(
        tuple(year.merged() for year in years),
        rollout.yearly_budgets,
        (np.array(margins).clip(0) + rollout.public_value_per_kwh) * (1 - options.loss / 2),
        np.array([world.prices(slot.kind).upkeep for slot in area.slots]),
        costs.interest,
        costs.years,
    )
    stepwise = year_by_year(problem, 0.35 * options.time_limit)
    schedule, status = solve_rollout(problem, stepwise, 0.65 * options.time_limit)
    if not schedule.any() and status.timed_out:
        raise InfeasibleError(f"no station that earns its cost was found in time; raise {option('time_limit')}")
    if not schedule.any():
        raise InfeasibleError(
            "no station earns its cost within these budgets; raise the budgets or the prices of the offer, or give "
            "the roll-out a public_value_per_kwh"
        )

    simulation = _Years(area, years, seed)
    schedules = {"roll-out": schedule, "all now": schedule[[-1] * len(years)], "one year at a time": stepwise}
    strategies = [
        Strategy(
            name,
            last.capital(each[-1]),
            bool((problem.spending(each) <= np.array(problem.budgets) + 1e-3).all()),
            float(simulation.gains(each) @ problem.at_end - problem.spending(each) @ problem.at_start),
            problem.npv(each),
        )
        for name, each in schedules.items()
    ]
    notes = [
        f"The roll-out has the highest net present value over {costs.years} years at {costs.interest:.0%}. The "
        f"scenario is its last year, in which {shares[-1]:.0%} of cars are electric. {source}",
        '"All now" buys the same network in the first year. "One year at a time" builds what is best each year if that '
        "year's demand were to last. The search's objective assumes that half of the allowed loss is turned away, and "
        "leaves out demand charges; each NPV is from simulating every year.",
    ]
    final = schedule[-1] + last.standing * area.competitors
    plan = coverage_plan(
        area, last, final, simulation.flows(len(years) - 1, schedule[-1]) + rivals[-1], status, notes, seed
    )

    before = np.vstack([years[0].standing, schedule[:-1]])
    names = dict(zip(np.flatnonzero(schedule[-1]).tolist(), plan.scenario.names, strict=True))
    purchases = [
        Purchase(
            t + 1,
            names[k],
            int(schedule[t, k] - before[t, k]),
            float(last.cost[k, schedule[t, k]] - last.cost[k, before[t, k]]),
        )
        for t, k in np.argwhere(schedule > before).tolist()
    ]
    table = [
        RolloutYear(
            year=t + 1,
            ev_share=float(shares[t]),
            budget=budget if budget < INF else None,
            capital=float(problem.spending(schedule)[t]),
            new_stations=int(((schedule[t] > 0) & (before[t] == 0)).sum()),
            new_chargers=int((schedule[t] - before[t]).sum()),
            served_share=float((simulation.flows(t, schedule[t]) + rivals[t]).sum() / whole_years[t].demand.sum()),
            cash=float(simulation.gains(schedule)[t]),
        )
        for t, budget in enumerate(problem.budgets)
    ]
    plan = plan.with_records("purchases", purchases).with_records("rollout", table)
    return plan.with_records("strategies", strategies).with_summary(
        replace(plan.summary, rollout_npv=strategies[0].npv)
    )


class _Years:
    """Simulates a network under a year's demand, once for each pair of them."""

    def __init__(self, area: Catchments, years: list[CoverageProblem], seed: int) -> None:
        self._area, self._years, self._seed = area, years, seed
        self._flows: dict[tuple[int, bytes], np.ndarray] = {}
        self._cash: dict[tuple[int, bytes], float] = {}

    def flows(self, year: int, plan: np.ndarray) -> np.ndarray:
        if (key := (year, plan.tobytes())) not in self._flows:
            problem = self._years[year]
            self._flows[key] = serve(problem, plan, nearby=True, loyal_to=problem.standing > 0)
        return self._flows[key]

    def gains(self, schedule: np.ndarray) -> np.ndarray:
        """Return each year's cash beyond that of the existing stations alone."""
        return np.array([self.cash(t, plan) - self.cash(t, self._years[t].standing) for t, plan in enumerate(schedule)])

    def cash(self, year: int, plan: np.ndarray) -> float:
        if plan.any() and (year, plan.tobytes()) not in self._cash:
            scenario = scenario_of(self._area.world, "coverage", self._area.stations(plan, self.flows(year, plan)))
            operation = operate(scenario, seed=self._seed, runs=affordable_runs(scenario, 3e5))
            self._cash[year, plan.tobytes()] = ledger(operation).yearly.total
        return self._cash.get((year, plan.tobytes()), 0.0)
