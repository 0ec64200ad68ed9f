"""A network's cash in each year of its life, as demand grows."""

import warnings
from dataclasses import astuple, dataclass, fields

import numpy as np
from scipy.interpolate import PchipInterpolator

from evcs_gym.policy import Policy, PortablePolicy
from evcs_gym.scenario import Costs, Scenario
from planning.appraisal.baseline import building_nothing
from planning.appraisal.finance import discount_factors, net_present_value
from planning.economics.ledger import Cash, Ledger, ledger
from planning.operation.running import operate

_ITEMS = [item.name for item in fields(Cash)]


@dataclass(frozen=True, eq=False)
class Projection:
    """One network under one policy, year by year.

    Attributes:
        first: The ledger of the first year.
        items: The items of `Cash` in each year, (years, items).
        sold_kwh: The energy sold in each year.
        turned_away: The drivers turned away a day in each year.
        cash_by_run: Each run's net cash, (years, runs).
    """

    first: Ledger
    items: np.ndarray
    sold_kwh: np.ndarray
    turned_away: np.ndarray
    cash_by_run: np.ndarray

    @property
    def cash(self) -> np.ndarray:
        """The net cash of each year."""
        return self.items.sum(axis=1)

    @property
    def revenue(self) -> np.ndarray:
        """What drivers pay in each year."""
        return self.items[:, _ITEMS.index("revenue")]

    @property
    def energy(self) -> np.ndarray:
        """What imported energy costs in each year, as a negative flow."""
        return self.items[:, _ITEMS.index("energy")]


@dataclass(frozen=True, eq=False)
class Comparison:
    """A plan beside building nothing.

    Attributes:
        plan: The plan's years.
        nothing: The years of the existing equipment, or None if there is none.
        nothing_keeps_todays_prices: Whether the existing equipment is run at today's prices, not the plan's.
    """

    plan: Projection
    nothing: Projection | None
    nothing_keeps_todays_prices: bool

    @property
    def gain_by_run(self) -> np.ndarray:
        """The plan's cash less that of building nothing, (years, runs)."""
        return self.plan.cash_by_run - (self.nothing.cash_by_run if self.nothing else 0)

    @property
    def flows(self) -> np.ndarray:
        """The investment, and then what the plan gains over building nothing in each year."""
        gains = self.plan.cash - (self.nothing.cash if self.nothing else 0)
        return np.concatenate([[0.0 - self.plan.first.capital.total], gains])

    @property
    def npv(self) -> float:
        """The net present value of the `flows`."""
        return net_present_value(self.flows, self.plan.first.scenario.costs.interest)


def compare(
    scenario: Scenario, policy: Policy | None, seed: int, runs: int, most_years: int, believed: Scenario | None = None
) -> Comparison:
    """Project the plan and building nothing on the same drivers. The arguments are those of `project`.

    Building nothing gets the better of the plan's prices and today's, so that a gain from prices alone is never
    credited to the investment.
    """
    plan, existing = project(scenario, policy, seed, runs, most_years, believed), building_nothing(scenario)
    if existing is None:
        return Comparison(plan, None, True)
    unchanged = existing == scenario
    today = plan if unchanged and policy is None else project(existing, None, seed, runs, most_years)
    if policy is None:
        return Comparison(plan, today, True)
    known = building_nothing(believed or scenario) or existing
    priced = plan if unchanged else project(existing, moved(policy, known), seed, runs, most_years, known)
    factors = discount_factors(scenario.costs.interest, scenario.costs.years)[1:]
    keeps = bool(factors @ today.cash >= factors @ priced.cash)
    return Comparison(plan, today if keeps else priced, keeps)


def demand_by_year(costs: Costs) -> np.ndarray:
    """Return each year's demand as a multiple of the first year's."""
    return (1 + costs.demand_growth) ** np.arange(costs.years)


def moved(policy: Policy | None, scenario: Scenario) -> Policy | None:
    """Return the policy fitted to another demand or size if it can be (`for_scenario`), and else as it is."""
    if not isinstance(policy, PortablePolicy):
        return policy
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller has been warned about the plan itself
        return policy.for_scenario(scenario)


def project(
    scenario: Scenario, policy: Policy | None, seed: int, runs: int, most_years: int, believed: Scenario | None = None
) -> Projection:
    """Simulate up to `most_years` evenly spaced years, and interpolate between them.

    Args:
        scenario: The network in its first year.
        policy: Sets the prices. None means today's prices.
        seed: Fixes the drivers.
        runs: Independent runs of each simulated year.
        most_years: The most years to simulate.
        believed: What the policy takes the network to be, if that is not `scenario`.
    """
    demand, costs = demand_by_year(scenario.costs), scenario.costs
    count = min(most_years, costs.years) if costs.demand_growth else 1
    simulated = np.unique(np.linspace(0, costs.years - 1, count).round().astype(int))
    own = [not station.site.competitor for station in scenario.stations]
    books, rows = [], []
    for year in simulated:
        grown, pricing = scenario, policy
        if year:
            grown = scenario.scaled(demand=demand[year])
            pricing = moved(policy, believed.scaled(demand=demand[year]) if believed else grown)
        books.append(book := ledger(operate(grown, pricing, seed, runs=runs)))
        kwh, lost = (book.operation.daily[name].mean(axis=0) @ own for name in ("energy_kwh", "lost"))
        cash_by_run = 365 * (book.daily_profits.sum(axis=1) + book.capital.total / costs.days)
        rows.append([365 * kwh, lost, *astuple(book.yearly), *cash_by_run])
    if len(simulated) == 1:
        by_year = np.repeat(rows, costs.years, axis=0)
    else:
        by_year = PchipInterpolator(simulated, rows)(np.arange(costs.years))
    return Projection(books[0], by_year[:, 2:-runs], by_year[:, 0], by_year[:, 1], by_year[:, -runs:])
