"""The price that each session of a log paid, from a price column or from its cost."""

import re
from typing import Literal

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.tables import numbers
from evcs_gym.tables.reader import TextTable, column_option, words

PriceUnit = Literal["kWh", "hour"]

_SMALL_SESSION = 0.1  # of the median; rounding and minimum fees hide the price of smaller ones
_CENTS = re.compile(r"\b(ct|cts|cents?|centimes|pence|rappen)\b|\b(c|ore|rp) (\w+ )?(kwh|h|min)\b")
_BILLED_UNITS = {  # the unit, and the factor that gives the price per kWh or hour
    "kwh": ("kWh", 1.0),
    "mwh": ("kWh", 1e-3),
    "h|hr|hour|hourly|stunde|std|heure|hora|uur": ("hour", 1.0),
    "min|minut[aeo]|minuut": ("hour", 60.0),
}


def session_prices(
    table: TextTable, columns: dict[str, str], amounts: dict[str, np.ndarray], units: dict[str, str]
) -> tuple[np.ndarray, PriceUnit | None]:
    """Return each row's price per billed unit, which is NaN where unknown, and that unit if the log reveals it.

    Args:
        table: The log.
        columns: The heading for each role.
        amounts: Each row's "kWh", "hour" plugged in and "hour of charging": what a cost may be proportional to.
        units: Receives how the prices were read.
    """
    price = _money(table, columns.get("price"))
    cost = _money(table, columns.get("cost"))
    role = "cost"
    unknown = np.full(len(table.lines), np.nan)
    if price is not None:
        unit, scale = _stated_unit(table, columns["price"])
        if unit or not _is_total(price, amounts):
            if not unit and cost is not None:
                unit = _billed_by(cost / np.where(price > 0, price, np.nan), amounts)
            units["price"] = f"per {unit or 'billed unit'}"
            return price * scale, _price_unit(unit)
        table.notes.append(f"{columns['price']!r} grows with the session's size, so it was read as the whole cost.")
        role, cost = "price", price
    if cost is None:
        return unknown, None
    if not (cost > 0).any():
        return np.where(cost == 0, 0.0, np.nan), None
    if not (unit := _billed_by(cost, amounts)):
        table.notes.append(
            f"{columns[role]!r} is proportional to neither energy nor time, so it gives no price. If a column holds "
            f"the price per kWh or hour, give {column_option('price')}."
        )
        return unknown, None
    amount = amounts[unit]
    units[role] = f"billed per {unit}"
    large_enough = amount >= _SMALL_SESSION * np.median(amount[amount > 0])
    return cost / np.where(large_enough, amount, np.nan), _price_unit(unit)


def _money(table: TextTable, header: str | None) -> np.ndarray | None:
    """Return a column's amounts in whole units of money, with NaN for refunds; None if it is absent or unreadable."""
    if header is None:
        return None
    try:
        values = numbers.parse_numbers(table, header, strict=False)
    except InputError as error:
        if header in table.hints.columns.values():
            raise
        table.notes.append(f"{header!r} was left out: {error}")  # the sessions are of use without their prices
        return None
    values = np.where(values >= 0, values, np.nan)
    text = _heading_and_units(table, header)
    # Before small numbers, "p/kWh" means "per kWh" and not pence.
    in_pence = "p" in text.split() and (values >= 1).sum() > (values > 0).sum() / 2
    if in_pence or _CENTS.search(text):
        table.notes.append(f"{header!r} was read as cents or pence, and divided by 100.")
        return values / 100
    return values


def _heading_and_units(table: TextTable, header: str) -> str:
    """Return the words of a heading, and of the unit after the column's numbers if they all have the same one."""
    units = numbers.units_in(table, header)
    text = f"{header} {units.pop()}" if len(units) == 1 else header
    return words(text.replace("¢", " ct "))


def _price_unit(unit: str | None) -> PriceUnit | None:
    if unit is None:
        return None
    return "kWh" if unit == "kWh" else "hour"


def _stated_unit(table: TextTable, header: str) -> tuple[str | None, float]:
    """Return the billed unit that a column of prices names, if any, and the factor to a price per kWh or hour."""
    text = _heading_and_units(table, header)
    for pattern, unit_and_scale in _BILLED_UNITS.items():
        if re.search(rf"\b({pattern})\b", text):
            return unit_and_scale
    return None, 1.0


def _spread(values: np.ndarray) -> float:
    """Return the mean relative distance of the positive values from their median."""
    logs = np.log(values[(values > 0) & np.isfinite(values)])
    return float(np.abs(logs - np.median(logs)).mean()) if len(logs) > 1 else np.inf


def _billed_by(cost: np.ndarray, amounts: dict[str, np.ndarray]) -> str | None:
    """Return the amount to which the costs are most nearly proportional, or None if they follow none."""
    spreads = {}
    for unit, amount in amounts.items():
        if ((amount > 0) & (cost > 0)).sum() > (cost > 0).sum() / 2:
            spreads[unit] = _spread(cost / np.where(amount > 0, amount, np.nan))
    best = min(spreads, key=lambda unit: round(spreads[unit], 3), default=None)  # a near tie goes to the first unit
    return best if best and spreads[best] <= max(0.9 * _spread(cost), 0.01) else None


def _is_total(price: np.ndarray, amounts: dict[str, np.ndarray]) -> bool:
    """Return whether a column called the price is in fact what the whole session cost."""
    unit = _billed_by(price, amounts)
    if unit is None or (price > 0).sum() < 10 or _spread(price) < 0.05:
        return False
    return _spread(price / np.where(amounts[unit] > 0, amounts[unit], np.nan)) < 0.7 * _spread(price)
