"""The price that each session of a log paid, from a price column or from its cost."""

import re
from typing import Literal

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.tables import numbers
from evcs_gym.tables.reader import TextTable, column_option, words

PriceUnit = Literal["kWh", "hour"]

_SMALL_SESSION = 0.1  # of the median; rounding and minimum fees hide the price of smaller ones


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
    price, cost = (_money(table, columns.get(role)) for role in ("price", "cost"))
    unknown = np.full(len(table.lines), np.nan)
    if price is not None:
        stated = _stated_unit(columns["price"])
        if stated or not _is_total(price, amounts):
            unit, scale = stated or (None, 1.0)
            if not unit and cost is not None:
                billed = cost / np.where(price > 0, price, np.nan)
                unit = _billed_by(billed, amounts)
            units["price"] = f"per {unit or 'billed unit'}"
            return price * scale, _price_unit(unit)
        table.notes.append(f"{columns['price']!r} grows with the session's size, so it was read as the whole cost.")
        cost = price
    if cost is None:
        return unknown, None
    role = "price" if cost is price else "cost"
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
    if header is None:
        return None
    try:
        values = numbers.parse_numbers(table, header, strict=False)
    except InputError as error:
        if header in table.hints.columns.values():
            raise
        table.notes.append(f"{header!r} was left out: {error}")  # the sessions are of use without their prices
        return None
    return np.where(values >= 0, values, np.nan)


def _price_unit(unit: str | None) -> PriceUnit | None:
    if unit is None:
        return None
    return "kWh" if unit == "kWh" else "hour"


def _stated_unit(header: str) -> tuple[str, float] | None:
    """Return the unit that a heading names, and the factor from its values to whole money per kWh or hour."""
    text = words(header.replace("¢", " ct "))
    money = 0.01 if re.search(r"\b(ct|cts|cents?|p|pence|ore)\b", text) else 1.0
    patterns = {
        "kwh": ("kWh", 1.0),
        "mwh": ("kWh", 1e-3),
        "h|hr|hour|hourly": ("hour", 1.0),
        "min|minute": ("hour", 60.0),
    }
    for pattern, (unit, scale) in patterns.items():
        if re.search(rf"\b({pattern})\b", text):
            return unit, scale * money
    return None


def _spread(values: np.ndarray) -> float:
    """Return the mean relative distance of the positive values from their median."""
    logs = np.log(values[(values > 0) & np.isfinite(values)])
    return float(np.abs(logs - np.median(logs)).mean()) if len(logs) > 1 else np.inf


def _billed_by(cost: np.ndarray, amounts: dict[str, np.ndarray]) -> str | None:
    """Return the amount to which the costs are most nearly proportional, or None if they follow none."""
    usable = {
        unit: amount for unit, amount in amounts.items() if ((amount > 0) & (cost > 0)).sum() > (cost > 0).sum() / 2
    }
    spreads = {unit: _spread(cost / np.where(amount > 0, amount, np.nan)) for unit, amount in usable.items()}
    best = min(spreads, key=lambda unit: round(spreads[unit], 3), default=None)
    return best if best and spreads[best] <= max(0.9 * _spread(cost), 0.01) else None


def _is_total(price: np.ndarray, amounts: dict[str, np.ndarray]) -> bool:
    """Return whether a column called the price is in fact what the whole session cost."""
    unit = _billed_by(price, amounts)
    if unit is None or (price > 0).sum() < 10 or _spread(price) < 0.05:
        return False
    return _spread(price / np.where(amounts[unit] > 0, amounts[unit], np.nan)) < 0.7 * _spread(price)
