"""What to build in each year as demand grows, for the highest net present value within yearly budgets.

A schedule is the chargers that stand at each site in each year, (years, sites). Capital is paid at the start of a
year, and margins and upkeep at its end. After the last year of building, demand stays as it is.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planning.siting import coverage
from planning.siting.coverage import CoverageProblem
from planning.solving.milp import INF, Milp, NoSolution
from planning.solving.results import Status


@dataclass(frozen=True, eq=False)
class RolloutProblem:
    """The coverage problem of each year, and the money.

    Attributes:
        years: One problem a year. They differ only in their demand.
        budgets: The most capital in each year.
        margin: What a kWh earns at each site, by purpose, (sites, purposes).
        upkeep: What a new charger costs a year at each site.
        interest: The discount rate.
        lifetime: The years that count, which are at least those of building.
    """

    years: tuple[CoverageProblem, ...]
    budgets: tuple[float, ...]
    margin: np.ndarray
    upkeep: np.ndarray
    interest: float
    lifetime: int

    @property
    def at_start(self) -> np.ndarray:
        """What 1 at the start of each year is worth today."""
        return (1 + self.interest) ** -np.arange(len(self.years), dtype=float)

    @property
    def at_end(self) -> np.ndarray:
        """What 1 at the end of each year is worth today. The last year stands for all that follow it as well."""
        each = (1 + self.interest) ** -np.arange(1.0, self.lifetime + 1)
        return np.append(each[: len(self.years) - 1], each[len(self.years) - 1 :].sum())

    def arc_margins(self, year: CoverageProblem) -> np.ndarray:
        """Return what a kWh a day on each arc earns in a year."""
        return 365 * self.margin[year.arc_site, year.purpose[year.arc_need]]

    def spending(self, schedule: np.ndarray) -> np.ndarray:
        """Return the capital of each year."""
        return np.diff([self.years[0].capital(plan) for plan in schedule], prepend=0)

    def npv(self, schedule: np.ndarray) -> float:
        """Return a schedule's net present value, against building nothing."""
        cash = self._earnings(schedule) - self.earnings_today - (schedule - self.years[0].standing) @ self.upkeep
        return float(cash @ self.at_end - self.spending(schedule) @ self.at_start)

    def _earnings(self, schedule: np.ndarray) -> np.ndarray:
        earnings = []
        for year, plan in zip(self.years, schedule, strict=True):
            margins = self.arc_margins(year)
            earnings.append(coverage.serve(year, plan, margins=margins) @ margins)
        return np.array(earnings)

    @cached_property
    def earnings_today(self) -> np.ndarray:
        """What the existing stations alone would earn in each year."""
        return self._earnings(np.array([year.standing for year in self.years]))


def solve_rollout(
    problem: RolloutProblem, start: np.ndarray, time_limit: float = 120.0, gap: float = 0.005
) -> tuple[np.ndarray, Status]:
    """Find the schedule with the highest net present value, from a feasible one such as `year_by_year`'s."""
    started = time.monotonic()
    standing = problem.years[0].standing
    baseline = float(problem.earnings_today @ problem.at_end)
    try:
        found, bound, timed_out = _solve(problem, standing, start, time_limit, gap, baseline)
    except NoSolution:
        found, bound, timed_out = start, INF, True
    npv, schedule = max(((problem.npv(each), each) for each in (found, start)), key=lambda pair: pair[0])
    return schedule, Status(npv, max(bound, npv), time.monotonic() - started, gap, timed_out)


def year_by_year(problem: RolloutProblem, time_limit: float = 120.0, gap: float = 0.005) -> np.ndarray:
    """Return the schedule of a planner who each year builds what is best if that year's demand were to last."""
    plan = problem.years[0].standing
    schedule = []
    for t, year in enumerate(problem.years):
        alone = replace(problem, years=(year,), budgets=problem.budgets[t : t + 1], lifetime=problem.lifetime - t)
        with suppress(NoSolution):  # if time runs out, nothing is added this year
            (plan,), _, _ = _solve(alone, plan, plan[None], time_limit / len(problem.years), gap, baseline=0.0)
        schedule.append(plan)
    return np.array(schedule)


def _solve(
    problem: RolloutProblem,
    built: np.ndarray,
    start: np.ndarray,
    seconds: float,
    gap: float,
    baseline: float,
) -> tuple[np.ndarray, float, bool]:
    """Return the best schedule that keeps what is `built`, a bound on its value, and whether time ran out."""
    first = problem.years[0]
    weights = problem.at_end
    numbers = np.arange(first.capacity.shape[1] - 1)
    prices = np.diff(first.cost)  # of each site's first, second, … charger
    upkeep = np.where(first.standing > 0, 0, problem.upkeep)[:, None]
    # A charger that is there from year t on is paid for then: the discounts of the years from t telescope to it.
    holding = -np.diff(problem.at_start, append=0)
    milp = Milp(offset=baseline)
    chargers: list[np.ndarray] = []
    for t, year in enumerate(problem.years):
        has, room = coverage.add_chargers(milp, year, holding[t] * prices + weights[t] * upkeep)
        arcs = np.arange(len(year.arc_need))
        flows = coverage.add_flows(milp, year, arcs, -weights[t] * problem.arc_margins(year), room)
        coverage.add_cover_cuts(milp, year, flows, has[:, 0])
        if chargers:
            milp.rows(0, INF, (1, has[..., None]), (-1, chargers[-1][..., None]))
            milp.rows(-INF, problem.budgets[t], (prices.ravel(), has.ravel()), (-prices.ravel(), chargers[-1].ravel()))
        else:
            milp.limit(has, numbers < built[:, None], numbers < year.most[:, None])
            milp.rows(-INF, problem.budgets[t] + first.capital(built), (prices.ravel(), has.ravel()))
        chargers.append(has)
    found = milp.solve(seconds, gap, start=(np.array(chargers), numbers < start[..., None]))
    return (found.values[np.array(chargers)] > 0.5).sum(axis=2), -found.bound, found.timed_out
