"""Checks of a log's energy and times against what its chargers can do."""

import re

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, option
from evcs_gym.tables import numbers
from evcs_gym.tables.reader import TextTable, column_option, words

_POSSIBLE_KW = (0.1, 1000.0)  # in the median session of any site
_RAPID = re.compile(r"\b(rapid|dc|dcfc|ccs\w*|chademo|combo|hpc|level 3|ultra)\b")
_RAPID_KW = 43.0  # the lowest rating of a rapid charger
_SLOWEST_RAPID_KW = 3.0  # the least that one averages while it is occupied
_FEWEST_SESSIONS = 10


def check_power(table: TextTable, columns: dict[str, str], kwh: np.ndarray, hours: np.ndarray) -> None:
    """Refuse an impossible power, and warn of an unlikely one.

    Args:
        table: The log.
        columns: The heading for each role.
        kwh: Each row's energy.
        hours: Each row's stay, or NaN if it is too long to be used.

    Raises:
        InputError: If no charger gives the median session's power, and the user has not stated the unit of energy.
    """
    used = (kwh > 0) & (hours > 0)
    if not used.any():
        return
    median = np.median(kwh[used] / hours[used])
    mean = kwh[used].sum() / hours[used].sum()
    advice = f"state the energy's unit with {option('unit', 'kWh')} or {option('unit', 'Wh')}"
    if "duration" in columns:
        advice += f", and the duration's with {option('duration_unit')}"
    if not _POSSIBLE_KW[0] <= median <= _POSSIBLE_KW[1]:
        problem = f"energy ÷ time is {median:.3g} kW in the median session, which no charger gives"
        if not table.hints.unit:
            raise InputError(f"{table.source}: {problem}; {advice}")
        table.warn(f"The {problem}. Check the units and the times.")
    elif mean < median / 10 and used.sum() >= _FEWEST_SESSIONS:
        long = int((hours[used] > 20 * np.median(hours[used])).sum())
        table.warn(
            f"{long} very long stays bring the mean power down to {mean:.2g} kW, from {median:.3g} kW in the median "
            "session. Check their end times: a session that was never closed, or a swapped day and month, does this."
        )
    elif header := columns.get("rating"):
        rapid = used & _is_rapid(table, header)
        if rapid.sum() >= _FEWEST_SESSIONS and (power := kwh[rapid].sum() / hours[rapid].sum()) < _SLOWEST_RAPID_KW:
            table.warn(
                f"The chargers that {header!r} calls rapid gave only {power:.2g} kW while occupied, so the end times "
                f"or a unit must be wrong. If they are not rapid, give {column_option('rating', '')}."
            )


def _is_rapid(table: TextTable, header: str) -> np.ndarray:
    """Return whether each row's charger is a rapid one, by its kW or else by the name of its type."""
    codes, cells = pd.factorize(table.cells[header])
    in_kw = "kw" in words(header).split() and numbers.is_numeric(table, header)

    def rapid(cell: str) -> bool:
        rating = re.search(r"(\d+)(?:[.,]\d+)?" + ("$" if in_kw else " ?kw"), cell.lower())
        return float(rating[1]) >= _RAPID_KW if rating else bool(_RAPID.search(words(cell)))

    return np.array([rapid(cell) for cell in cells])[codes]
