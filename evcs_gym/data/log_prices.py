"""The price that each session of a log paid, from a price column or from its cost."""

import re
from typing import Literal

import numpy as np

from evcs_gym.data import numbers
from evcs_gym.data.tables import TextTable, words

PriceUnit = Literal["kWh", "hour"]


def session_prices(
    table: TextTable, columns: dict[str, str], kwh: np.ndarray, hours: np.ndarray
) -> tuple[np.ndarray, PriceUnit | None]:
    """Return each row's price per billed unit (NaN where unknown), and that unit (None if the log does not say)."""
    billed: dict[PriceUnit, np.ndarray] = {"kWh": kwh, "hour": hours}
    if header := columns.get("price"):
        price = numbers.parse_numbers(table, header, strict=False)
        if re.search(r"\b(h|hr|hour|hourly)\b", words(header)):
            return price, "hour"
        return price, "kWh" if "kwh" in words(header) else None
    if header := columns.get("cost"):
        cost = numbers.parse_numbers(table, header, strict=False)
        prices = {unit: cost / np.where(amount > 0, amount, np.nan) for unit, amount in billed.items()}
        unit = min(prices, key=lambda unit: _spread(prices[unit]))
        return prices[unit], unit
    return np.full(len(hours), np.nan), None


def _spread(prices: np.ndarray) -> float:
    logs = np.log(prices[prices > 0])
    return float(np.abs(logs - np.median(logs)).mean()) if len(logs) else np.inf
