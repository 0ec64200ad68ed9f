"""What an appraisal finds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from evcs_gym.errors import InputError, suggest
from evcs_gym.io import PathLike
from evcs_gym.scenario import Scenario
from planning.costs import Capital
from planning.economics.ledger import Cash
from planning.solving.results import Record

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Returns(Record):
    """The headline figures of an appraisal. Money is in `currency`, and drivers are counted a day in the first year.

    Attributes:
        currency: The scenario's currency.
        investment: All capital.
        npv: Net present value of the plan's cash flow less that of building nothing.
        npv_ci95: Half the width of its 95% interval, from the simulation's sampling error alone.
        irr: Internal rate of return of the same flows. It is None without an investment or without a solution.
        payback_years: Years until those flows repay the investment. It is None if they do not within the lifetime.
        discounted_payback_years: The same with interest.
        profit_per_year: The first year's cash, less the capital spread over the lifetime with interest.
        profit_ci95: Half the width of its 95% interval.
        cost_per_kwh: Capital and running costs ÷ energy sold, both discounted. It is None if nothing is sold.
        price_per_kwh: Revenue ÷ energy sold, in the first year.
        break_even_price_per_kwh: The mean price at which `npv` would be zero, if the same energy were sold.
        utilisation: The share of the time for which a charger is occupied.
        served_per_day: Drivers who charge.
        turned_away_per_day: Drivers who find no place or give up waiting, and charge at no other station.
        priced_away_per_day: Drivers who would come at today's prices and do not. Discounts make it negative.
        feeder_own_cost: Reinforcement that the feeder needs without the stations. It is not in `investment`.

    Example:
        >>> from planning import appraise
        >>> returns = appraise("TwoStations").returns
        >>> returns.investment, returns.currency
        (624000.0, 'USD')
    """

    currency: str
    investment: float
    npv: float
    npv_ci95: float
    irr: float | None
    payback_years: float | None
    discounted_payback_years: float | None
    profit_per_year: float
    profit_ci95: float
    cost_per_kwh: float | None
    price_per_kwh: float | None
    break_even_price_per_kwh: float | None
    utilisation: float
    served_per_day: float
    turned_away_per_day: float
    priced_away_per_day: float
    feeder_own_cost: float


@dataclass(frozen=True)
class Year(Record):
    """One year's cash flow. Year 0 holds the investment. Income is positive and costs are negative.

    Attributes:
        year: The year's number.
        demand: Its demand as a multiple of the first year's. It is None in year 0.
        sold_kwh: The energy delivered to vehicles.
        turned_away_per_day: Drivers who find no place or give up waiting, and charge at no other station.
        capital: The investment, in year 0.
        revenue: What drivers pay.
        export: What energy that is fed into the grid earns.
        energy: What imported energy costs.
        demand_charges: The charges on peak import.
        maintenance: The upkeep of chargers, batteries and PV.
        rent: The sites' rent.
        cash: The sum of the items from `capital` to `rent`.
        building_nothing: The net cash of the existing equipment alone.
        net: `cash` less `building_nothing`.
        discounted: The present value of `net`. These add up to the NPV.

    Example:
        >>> from planning import appraise
        >>> start, first, *later = appraise("TwoStations").years
        >>> start.net, first.net > first.discounted > 0
        (-624000.0, True)
    """

    year: int
    demand: float | None
    sold_kwh: float
    turned_away_per_day: float
    capital: float
    revenue: float
    export: float
    energy: float
    demand_charges: float
    maintenance: float
    rent: float
    cash: float
    building_nothing: float
    net: float
    discounted: float


@dataclass(frozen=True)
class SiteResult(Record):
    """One site in the first year.

    Attributes:
        station: Its name.
        chargers: All of its chargers.
        new_chargers: Those of them that are bought.
        charger_kw: The powers of its chargers as text, such as `"150 and 22"`.
        waiting_places: Its waiting places.
        pv_kw: The peak power of its PV, or None if it has none of a known size.
        battery_kwh: The usable capacity of its battery, or None if it has none.
        served_per_day: Drivers who charge here.
        turned_away_per_day: Drivers who give up here, and charge at no other station.
        kwh_per_session: Energy sold ÷ drivers served, or None if nobody is served.
        price_per_kwh: Revenue ÷ energy sold, or None if nothing is sold.
        utilisation: The share of the time for which a charger is occupied.
        peak_kw: A month's highest mean import of a slot.
        investment: Its capital, with its share of the feeder's upgrades.
        profit_per_year: Its cash, less that capital spread over the lifetime with interest.

    Example:
        >>> from planning import appraise
        >>> [(site.new_chargers, site.investment) for site in appraise("TwoStations").sites]
        [(5, 312000.0), (5, 312000.0)]
    """

    station: str
    chargers: int
    new_chargers: int
    charger_kw: str
    waiting_places: int
    pv_kw: float | None
    battery_kwh: float | None
    served_per_day: float
    turned_away_per_day: float
    kwh_per_session: float | None
    price_per_kwh: float | None
    utilisation: float
    peak_kw: float
    investment: float
    profit_per_year: float


@dataclass(frozen=True)
class Sensitivity(Record):
    """The net present value when one input is wrong and the others are as planned.

    Attributes:
        input: `demand`, `elasticity`, `energy price` or `capital cost`.
        low: The input's low value as text, such as `"−20%"`.
        high: Its high value as text.
        npv_at_low: The net present value at the low value.
        npv_at_high: The net present value at the high value.

    Example:
        >>> capital = Sensitivity("capital cost", "−20%", "+20%", npv_at_low=70_000, npv_at_high=30_000)
        >>> capital.npv_at_high - capital.npv_at_low
        -40000
    """

    input: str
    low: str
    high: str
    npv_at_low: float
    npv_at_high: float


@dataclass(frozen=True)
class PriceResponse(Record):
    """The plan's first year at one elasticity, under its prices and under today's.

    Attributes:
        response: `low`, `middle` or `high`.
        elasticity: The stations' mean elasticity. It is None where demand responds to prices in another way, and that
            response is then taken at 0.5, 1 and 1.5 times.
        profit_per_year: The profit after capital under the plan's prices.
        at_todays_prices: The same under today's prices.
        gain: The difference between the two.
        gain_ci95: Half the width of its 95% interval.
        beats_todays_prices: Whether the gain is larger than `gain_ci95`.

    Example:
        >>> PriceResponse("high", 1.5, 90_000, 100_000, -10_000, 800, beats_todays_prices=False).row()["gain"]
        -10000
    """

    response: str
    elasticity: float | None
    profit_per_year: float
    at_todays_prices: float
    gain: float
    gain_ci95: float
    beats_todays_prices: bool


@dataclass(frozen=True, eq=False)
class Appraisal:
    """What a plan costs and earns, against building nothing. `appraise` returns it.

    Attributes:
        scenario: The plan.
        returns: NPV, IRR, payback and the other headline figures.
        capital: What has to be bought, by item.
        yearly: The plan's cash flow in its first year, by item.
        building_nothing: The same for the existing equipment alone.
        years: The cash flow of every year.
        sites: One record for each of the owner's stations.
        sensitivities: How the net present value moves with demand, elasticity, energy price and capital cost.
        price_responses: The result at a low, the middle and a high elasticity. It is empty at today's prices.
        notes: Definitions and assumptions.
        warnings: What a reader must know before relying on the figures.

    Example:
        >>> from planning import appraise
        >>> result = appraise("TwoStations")
        >>> round(result.to_frame("years")["discounted"].sum()) == round(result.npv)
        True
        >>> result.to_excel("ledger.xlsx")
    """

    scenario: Scenario = field(repr=False)
    returns: Returns
    capital: Capital
    yearly: Cash
    building_nothing: Cash
    years: tuple[Year, ...]
    sites: tuple[SiteResult, ...]
    sensitivities: tuple[Sensitivity, ...]
    price_responses: tuple[PriceResponse, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def npv(self) -> float:
        """The net present value, against building nothing."""
        return self.returns.npv

    @property
    def irr(self) -> float | None:
        """The internal rate of return, if there is one."""
        return self.returns.irr

    @property
    def payback_years(self) -> float | None:
        """Years until the investment is repaid, or None if it is not within the lifetime."""
        return self.returns.payback_years

    @property
    def records(self) -> dict[str, tuple[Record, ...]]:
        """The `sites`, `years`, `sensitivities` and `price_responses`, by those names."""
        return {name: getattr(self, name) for name in ("sites", "years", "sensitivities", "price_responses")}

    def to_frame(self, table: str = "years") -> "pd.DataFrame":
        """Return one of the tables as a DataFrame, with a row for each record.

        Args:
            table: `"years"`, `"sites"`, `"sensitivities"` or `"price_responses"`.

        Raises:
            InputError: If there is no such table.
        """
        import pandas as pd

        if table not in self.records:
            raise InputError(f"an appraisal has no table {table!r}; {suggest(table, self.records)}")
        return pd.DataFrame([record.row() for record in self.records[table]])

    def to_dict(self) -> dict[str, Any]:
        """Return everything in plain types, as `evcs appraise --json` prints it."""
        costs = self.scenario.costs
        return (
            {"capital": self.capital.row(), "yearly": self.yearly.row()}
            | self.returns.row()
            | {"lifetime_years": costs.years, "interest": costs.interest, "demand_growth": costs.demand_growth}
            | {"building_nothing": self.building_nothing.row(), "cash_flows": [year.net for year in self.years]}
            | {name: [record.row() for record in records] for name, records in self.records.items()}
            | {"notes": list(self.notes), "warnings": list(self.warnings)}
        )

    def to_excel(self, path: PathLike, *, force: bool = False) -> None:
        """Write the ledger as an xlsx workbook, with formulas that work out the NPV and IRR again.

        Args:
            path: The file to write. Its name must end in `.xlsx`.
            force: Replace the file if it exists.

        Raises:
            InputError: If the name has another ending, or the file exists and `force` is false.
        """
        from planning.appraisal.workbook import write_workbook

        write_workbook(self, path, force=force)
