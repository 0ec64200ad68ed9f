"""The ledger: everything that a scenario costs and earns, added up for the stations' one owner."""

from dataclasses import dataclass

import numpy as np

from evcs_gym.evaluation import half_width
from evcs_gym.scenario import Scenario, Site
from planning.costs import Amounts, Capital, capital_by_station, is_own, station_maintenance
from planning.operation.running import Operation


@dataclass(frozen=True)
class Cash(Amounts):
    """A year's cash flow by item, in the scenario's currency. Costs are negative, so `total` is the net cash.

    Attributes:
        revenue: What drivers pay.
        export: What energy that is fed into the grid earns.
        energy: What imported energy costs.
        demand_charges: The charges on peak import, both for each episode and for each month.
        maintenance: The upkeep of chargers, batteries and PV, whether new or existing.
        rent: The sites' rent and other fixed costs.

    Example:
        >>> Cash(revenue=90_000, energy=-30_000, maintenance=-2_400).total
        57600.0
    """

    revenue: float = 0.0
    export: float = 0.0
    energy: float = 0.0
    demand_charges: float = 0.0
    maintenance: float = 0.0
    rent: float = 0.0


@dataclass(frozen=True, eq=False)
class Ledger:
    """The capital and the yearly cash of each station. A competitor's entries are zero.

    Attributes:
        operation: The simulation from which the cash is taken.
        capital_by_station: What has to be bought at each station.
        cash_by_station: Each station's mean cash flow a year.
        daily_profits: Profit a day after all capital, (runs, stations). Runs with one seed are paired.
    """

    operation: Operation
    capital_by_station: tuple[Capital, ...]
    cash_by_station: tuple[Cash, ...]
    daily_profits: np.ndarray

    @property
    def scenario(self) -> Scenario:
        """The scenario that the ledger is of."""
        return self.operation.scenario

    @property
    def capital(self) -> Capital:
        """What has to be bought, over all stations."""
        return Capital.sum(self.capital_by_station)

    @property
    def yearly(self) -> Cash:
        """The cash flow of a year, over all stations."""
        return Cash.sum(self.cash_by_station)

    @property
    def cash_by_run(self) -> np.ndarray:
        """Each run's net cash a year, over all stations."""
        return 365 * (self.daily_profits.sum(axis=1) + self.capital.total / self.scenario.costs.days)

    @property
    def daily_profit(self) -> float:
        """Cash a day, less the capital spread over the lifetime with interest."""
        return float(self.daily_profits.sum(axis=1).mean())

    @property
    def daily_profit_ci95(self) -> float:
        """Half the width of the 95% interval of `daily_profit`."""
        return half_width(self.daily_profits.sum(axis=1))

    @property
    def present_value(self) -> float:
        """Discounted cash less capital, at constant demand. Planners compare two designs by this."""
        return self.daily_profit * self.scenario.costs.days


def ledger(operation: Operation) -> Ledger:
    """Add up the capital of the operation's scenario and the cash that it earns in a year of 365 days."""
    scenario, daily = operation.scenario, operation.daily
    costs, stations = scenario.costs, scenario.stations
    monthly_charges = 12 * costs.demand_charge_per_kw_month * operation.monthly_peak_kw
    weather_energy, weather_charges = np.transpose([_weather_costs(station.site) for station in stations])
    items = {
        "revenue": 365 * daily["revenue"],
        "export": 365 * daily["export_revenue"],
        # The simulator's cost of energy is net of export.
        "energy": -365 * (daily["energy_cost"] + daily["export_revenue"]) - weather_energy,
        "demand_charges": -365 * daily["demand_charge"] - monthly_charges - weather_charges,
        "maintenance": -np.array([[station_maintenance(costs, station) for station in stations]]),
        "rent": -np.array([[station.site.rent_per_year for station in stations]]),
    }
    own = is_own(scenario)
    items = {name: np.where(own, values, 0) + 0.0 for name, values in items.items()}  # adding 0.0 turns −0.0 into 0.0
    means = {name: values.mean(axis=0).tolist() for name, values in items.items()}
    cash = tuple(Cash(**{name: means[name][i] for name in means}) for i in range(len(stations)))
    capital = tuple(capital_by_station(scenario))
    daily_profits = sum(items.values()) / 365 - np.array([part.total for part in capital]) / costs.days
    return Ledger(operation, capital, cash, daily_profits)


def _weather_costs(site: Site) -> tuple[float, float]:
    """Return what varying sun adds to a year's energy and demand charges. It belongs to the PV that is bought."""
    if not site.new_pv_peak_kw:
        return 0.0, 0.0
    return site.weather_energy_per_year or 0.0, site.weather_demand_charges_per_year or 0.0
