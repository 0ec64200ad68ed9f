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

    `demand` is relative to the first year. `cash` is the sum of the items from `capital` to `rent`, and `net` is
    `cash` less the cash of `building_nothing`.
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

    `charger_kw` lists the powers, `peak_kw` is a month's highest mean import of a slot, and `profit_per_year` is after
    the site's capital, which includes its share of the feeder's upgrades.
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
    """The net present value when one `input` is at its `low` and at its `high` value and the rest stay as planned."""

    input: str
    low: str
    high: str
    npv_at_low: float
    npv_at_high: float


@dataclass(frozen=True)
class PriceResponse(Record):
    """The plan's first year at one elasticity, under its prices and under today's.

    `beats_todays_prices` is true if the gain is larger than its sampling error.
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
    """A plan's money, against building nothing.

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
        """The tables by name."""
        return {name: getattr(self, name) for name in ("sites", "years", "sensitivities", "price_responses")}

    def to_frame(self, table: str = "years") -> "pd.DataFrame":
        """Return `"years"`, `"sites"`, `"sensitivities"` or `"price_responses"` as a DataFrame.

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

        Raises:
            InputError: If the file exists and `force` is false.
        """
        from planning.appraisal.workbook import write_workbook

        write_workbook(self, path, force=force)
