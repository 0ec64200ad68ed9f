"""A network's cash in each year of its life, as demand grows."""

import warnings
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from evcs_gym.policy import Policy, PortablePolicy
from evcs_gym.scenario import Costs, Scenario
from planning.appraisal.baseline import building_nothing
from planning.appraisal.finance import discount_factors, net_present_value
from planning.costs import is_own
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
    def cash_of_nothing(self) -> np.ndarray:
        """The net cash of building nothing in each year."""
        return np.zeros_like(self.plan.cash) if self.nothing is None else self.nothing.cash

    @property
    def gain_by_run(self) -> np.ndarray:
        """The plan's cash less that of building nothing, (years, runs)."""
        return self.plan.cash_by_run - (self.nothing.cash_by_run if self.nothing else 0)

    @property
    def flows(self) -> np.ndarray:
        """The investment, and then what the plan gains over building nothing in each year."""
        investment = 0.0 - self.plan.first.capital.total  # never −0.0
        return np.concatenate([[investment], self.plan.cash - self.cash_of_nothing])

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
    plan = project(scenario, policy, seed, runs, most_years, believed)
    existing = building_nothing(scenario)
    if existing is None:
        return Comparison(plan, None, nothing_keeps_todays_prices=True)
    nothing_is_built = existing == scenario
    if policy is None:
        today = plan if nothing_is_built else project(existing, None, seed, runs, most_years)
        return Comparison(plan, today, nothing_keeps_todays_prices=True)
    today = project(existing, None, seed, runs, most_years)
    priced = plan
    if not nothing_is_built:
        known = existing if believed is None else building_nothing(believed)
        assert known is not None
        priced = project(existing, fitted_to(policy, known), seed, runs, most_years, known)
    if present_value(today.cash, scenario.costs) >= present_value(priced.cash, scenario.costs):
        return Comparison(plan, today, nothing_keeps_todays_prices=True)
    return Comparison(plan, priced, nothing_keeps_todays_prices=False)


def present_value(by_year: np.ndarray, costs: Costs) -> float:
    """Return the discounted sum of one amount for each year of the lifetime, each at its year's end."""
    return float(discount_factors(costs.interest, costs.years)[1:] @ by_year)


def demand_by_year(costs: Costs) -> np.ndarray:
    """Return each year's demand as a multiple of the first year's."""
    return (1 + costs.demand_growth) ** np.arange(costs.years)


def fitted_to(policy: Policy | None, scenario: Scenario) -> Policy | None:
    """Return the policy for another demand or size if it is portable, and else the policy as it is."""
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
    costs = scenario.costs
    demand = demand_by_year(costs)
    count = min(most_years, costs.years) if costs.demand_growth else 1
    simulated = np.unique(np.linspace(0, costs.years - 1, count).round().astype(int))
    books = [ledger(operate(scenario, policy, seed, runs=runs))]
    for year in simulated[1:]:
        grown = scenario.scaled(demand=demand[year])
        pricing = fitted_to(policy, grown if believed is None else believed.scaled(demand=demand[year]))
        books.append(ledger(operate(grown, pricing, seed, runs=runs)))

    def every_year(values: ArrayLike) -> np.ndarray:
        if len(books) == 1:
            return np.repeat(values, costs.years, axis=0)
        return PchipInterpolator(simulated, values)(np.arange(costs.years))

    def a_day(name: str) -> np.ndarray:
        return every_year([book.operation.daily[name].mean(axis=0) @ is_own(scenario) for book in books])

    return Projection(
        first=books[0],
        items=every_year([astuple(book.yearly) for book in books]),
        sold_kwh=365 * a_day("energy_kwh"),
        turned_away=a_day("lost"),
        cash_by_run=every_year([book.cash_by_run for book in books]),
    )
