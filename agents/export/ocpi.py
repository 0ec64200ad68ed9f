"""A price table as OCPI 2.2.1 tariffs that bill as the simulator does.

Simulated drivers keep the price at which they arrived. An OCPI restriction by time of day would change the price
during a session, so no tariff here has a restriction: each holds one price, and a session is billed whole under the
tariff that was on offer when the driver arrived.
"""

import datetime
import itertools
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import Field, field_validator

from agents.export.table import PriceTable
from evcs_gym.errors import InputError
from evcs_gym.scenario import Station, Table

if TYPE_CHECKING:
    import pandas as pd

Tariff = dict[str, Any]

DECIMALS = 4  # of an OCPI number
_MOST_TARIFFS = 200_000


class OcpiOptions(Table):
    """Who offers the tariffs, and when.

    Example:
        >>> OcpiOptions(country_code="NO", party_id="EVC", timezone="Europe/Oslo", start="2027-01-04").days
        7
    """

    country_code: Annotated[str, Field(pattern="^[A-Za-z]{2}$")] = "XX"
    """The operator's ISO 3166 country code. The default is a placeholder."""
    party_id: Annotated[str, Field(pattern="^[A-Za-z0-9]{3}$")] = "XXX"
    """The operator's ID in OCPI. The default is a placeholder."""
    vat: Annotated[float, Field(ge=0, le=100)] | None = None
    """VAT in per cent, which is billed on top of the prices. By default none applies."""
    timezone: str | None = None
    """The zone of the scenario's clock, such as America/Denver. The default is the scenario's, or else UTC."""
    start: Annotated[datetime.date, Field(ge=datetime.date(2000, 1, 1), le=datetime.date(2200, 1, 1))] | None = None
    """The first local day of the dated tariffs. The default is tomorrow."""
    days: Annotated[int, Field(ge=1, le=366)] = 7
    """How many days the dated tariffs cover."""

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, name: str | None) -> str | None:
        try:
            return ZoneInfo(name).key if name else None
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError("give an IANA time zone such as America/Denver") from None


def in_ocpi_precision(table: PriceTable) -> PriceTable:
    """Return the table with prices of at most four decimals, which is what OCPI carries."""
    return replace(table, prices=tuple(prices.round(DECIMALS) for prices in table.prices))


def dated_tariffs(
    table: PriceTable, options: OcpiOptions, zone: ZoneInfo, start: datetime.date
) -> tuple[list[Tariff], "pd.DataFrame"]:
    """Turn a table with one occupancy level into tariffs that follow each other in time.

    Returns:
        The tariffs, and a table of the station that each belongs to.
    """
    import pandas as pd

    moments, kinds, slots = _timeline(table, zone, start, options.days)
    tariffs = []
    rows = []
    updated = _now()
    for number, (station, prices) in enumerate(zip(table.scenario.stations, table.prices, strict=True), 1):
        series = prices[kinds, slots, 0]
        changes = [0, *(np.flatnonzero(np.diff(series)) + 1), len(series)]
        for first, end in itertools.pairwise(changes):
            name = f"S{number}-{moments[first]:%Y%m%dT%H%M%S}Z"
            price = float(series[first])
            window = {"start_date_time": _utc_text(moments[first]), "end_date_time": _utc_text(moments[end])}
            tariffs.append(_tariff(table, station, name, price, options) | window | {"last_updated": updated})
            local = [moments[k].astimezone(zone).isoformat(sep=" ") for k in (first, end)]
            rows.append((station.name, name, *local, price, table.unit(station)))
        if len(tariffs) > _MOST_TARIFFS:
            raise InputError(f"{options.days} days need more than {_MOST_TARIFFS:,} tariffs; export fewer days")
    return tariffs, pd.DataFrame(rows, columns=["station", "tariff_id", "from", "until", "price", "unit"])


def tariffs_by_occupancy(table: PriceTable, options: OcpiOptions) -> tuple[list[Tariff], "pd.DataFrame"]:
    """Make one tariff for each price in the table. OCPI cannot see occupancy, so the operator switches between them.

    Returns:
        The tariffs, and the price table with the ID of a tariff in place of each price.
    """
    tariffs: dict[str, Tariff] = {}
    names = []
    updated = _now()
    for row in table.rows():
        names.append([f"{row.station.price_unit.upper()}-{price:.{DECIMALS}f}" for price in row.prices])
        for name, price in zip(names[-1], row.prices.tolist(), strict=True):
            if name not in tariffs:
                tariffs[name] = _tariff(table, row.station, name, price, options) | {"last_updated": updated}
    grid = table.to_grid()
    grid[table.times] = np.array(names, object)
    return [tariffs[name] for name in sorted(tariffs)], grid


def check_currency(currency: str) -> None:
    """Raise InputError unless the currency has the form that OCPI asks for."""
    if not re.fullmatch("[A-Za-z]{3}", currency):
        raise InputError(
            f"OCPI needs an ISO 4217 currency such as EUR, not {currency!r}; set the scenario's costs.currency"
        )


def _tariff(table: PriceTable, station: Station, name: str, price: float, options: OcpiOptions) -> Tariff:
    # An hourly price is for the time on the charger, which OCPI splits into time charging and time parked.
    dimensions = ("ENERGY",) if station.price_unit == "kwh" else ("TIME", "PARKING_TIME")
    vat = {} if options.vat is None else {"vat": options.vat}
    components = [{"type": kind, "price": price, **vat, "step_size": 1} for kind in dimensions]
    if price == 0:  # the standard's form of a free tariff
        components = [{"type": "FLAT", "price": 0.0, "step_size": 1}]
    return {
        "country_code": options.country_code.upper(),
        "party_id": options.party_id.upper(),
        "id": name,
        "currency": table.scenario.costs.currency.upper(),
        "elements": [{"price_components": components}],
    }


def _timeline(
    table: PriceTable, zone: ZoneInfo, start: datetime.date, days: int
) -> tuple[list[datetime.datetime], np.ndarray, np.ndarray]:
    """Return moments in UTC, and the kind of day and the slot that hold from each moment to the next.

    Slots follow the local clock, so an hour that a change of clocks skips is left out, and one that it repeats has its
    prices twice. A profile that does not span a day repeats from each midnight.
    """
    scenario = table.scenario
    if scenario.profile_slots * scenario.slot_minutes > 24 * 60 + 1e-6:
        raise InputError("dated tariffs need an arrival profile of at most 24 hours; use `days` for longer episodes")
    seconds = np.rint(np.arange(scenario.slots_in(1)) * scenario.slot_minutes * 60)
    first, end = (
        datetime.datetime.combine(start + datetime.timedelta(days=day), datetime.time(), zone) for day in (0, days)
    )
    # Clocks change on a quarter of an hour, and a slot's start may then be read off the clock twice.
    stamps = set(np.arange(first.timestamp(), end.timestamp() + 1, 15 * 60).tolist())
    for day, second, fold in itertools.product(range(days), seconds.tolist(), (0, 1)):
        stamps.add((first + datetime.timedelta(days=day, seconds=second)).replace(fold=fold).timestamp())
    inside = sorted(stamp for stamp in stamps if first.timestamp() <= stamp <= end.timestamp())
    moments = [datetime.datetime.fromtimestamp(stamp, datetime.UTC) for stamp in inside]
    clocks = [moment.astimezone(zone) for moment in moments[:-1]]
    kinds = np.array([table.days.of_weekday[clock.weekday()] for clock in clocks])
    since_midnight = [3600 * clock.hour + 60 * clock.minute + clock.second for clock in clocks]
    return moments, kinds, (np.searchsorted(seconds, since_midnight, side="right") - 1) % scenario.profile_slots


def _now() -> str:
    return _utc_text(datetime.datetime.now(datetime.UTC))


def _utc_text(moment: datetime.datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%S}Z"
