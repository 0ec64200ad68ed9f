"""Choosing the days and the stations of a log that a fit, a validation or a replay uses."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from evcs_gym.data.logs.charging_log import ChargingLog, read_log
from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Scenario
from evcs_gym.tables.names import name_key
from evcs_gym.tables.reader import Hints, Source

DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class Period:
    """Some whole days on the local clock, such as those that a scenario was fitted to.

    Attributes:
        first: The first day.
        until: The day after the last.

    Example:
        >>> print(Period(datetime.date(2024, 1, 1), datetime.date(2024, 2, 1)))
        2024-01-01 to 2024-01-31
    """

    first: datetime.date
    until: datetime.date

    @classmethod
    def of(cls, sessions: pd.DataFrame, first: Any = None, until: Any = None) -> Self:
        """Return the days that a log covers, within the given limits.

        Args:
            sessions: The `sessions` of a `ChargingLog`.
            first: The earliest day to include, as a date or as text such as "2024-01-31".
            until: The day after the latest one to include.

        Raises:
            InputError: If a limit is not a date, or no session lies between the limits.

        Example:
            >>> sessions = pd.DataFrame({"arrival": pd.date_range("2024-01-01 08:00", periods=10)})
            >>> print(Period.of(sessions, first="2024-01-08"))
            2024-01-08 to 2024-01-10
        """
        earliest, latest = sessions["arrival"].min().date(), sessions["arrival"].max().date()
        period = cls(
            earliest if first is None else max(_as_date(first, option("first", flag="--from")), earliest),
            latest + DAY if until is None else min(_as_date(until, option("until")), latest + DAY),
        )
        if not period.holds(sessions).any():
            raise InputError(
                f"no session begins in the period: the log runs from {earliest} to {latest}; "
                f"change {option('first', flag='--from')} or {option('until')}"
            )
        return period

    @property
    def days(self) -> int:
        """The number of days.

        Example:
            >>> Period(datetime.date(2024, 1, 1), datetime.date(2024, 2, 1)).days
            31
        """
        return (self.until - self.first).days

    @property
    def weekend(self) -> np.ndarray:
        """Whether each of the days is a Saturday or a Sunday.

        Example:
            >>> Period(datetime.date(2024, 1, 5), datetime.date(2024, 1, 8)).weekend.tolist()
            [False, True, True]
        """
        return (np.arange(self.days) + self.first.weekday()) % 7 >= 5

    def holds(self, sessions: pd.DataFrame) -> np.ndarray:
        """Return whether the driver of each of a log's `sessions` arrives in the period.

        Example:
            >>> sessions = pd.DataFrame({"arrival": pd.to_datetime(["2024-01-31 23:00", "2024-02-01 01:00"])})
            >>> Period(datetime.date(2024, 1, 1), datetime.date(2024, 2, 1)).holds(sessions).tolist()
            [True, False]
        """
        hours = hours_since(self.first, sessions["arrival"])
        return (hours >= 0) & (hours < 24 * self.days)

    def __str__(self) -> str:
        return f"{self.first} to {self.until - DAY}"


def _as_date(value: Any, setting: str) -> datetime.date:
    if isinstance(value, datetime.datetime):
        return value.date()
    try:
        return value if isinstance(value, datetime.date) else datetime.date.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(f"{setting}: {value!r} is not a date; write it as 2024-01-31") from None


def hours_since(day: datetime.date, times: pd.Series) -> np.ndarray:
    """Return the hours from the start of a day to each time."""
    return (times.to_numpy("datetime64[ms]") - np.datetime64(day, "ms")).astype("int64") / 3.6e6


def as_log(log: ChargingLog | Source, timezone: str | None = None) -> ChargingLog:
    """Return a log as it is, or read a file or DataFrame on the clock of the given zone."""
    return log if isinstance(log, ChargingLog) else read_log(log, Hints(timezone=timezone))


def sessions_at(
    log: ChargingLog | Source, scenario: Scenario, first: Any = None, until: Any = None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the log's sessions at the scenario's stations, and a note on any in the period that are at others.

    A station that the log spells in another letter case or spacing gets the scenario's name.

    Raises:
        InputError: If no session of the period is at a station of the scenario.
    """
    log = as_log(log, scenario.timezone)
    sessions = log.sessions
    name_of = {name_key(name): name for name in scenario.names}
    unmatched = set(sessions["station"].unique()) - set(scenario.names)
    if respelled := {name: name_of[name_key(name)] for name in unmatched if name_key(name) in name_of}:
        sessions = sessions.assign(station=sessions["station"].replace(respelled))
    inside = Period.of(sessions, first, until).holds(sessions)
    known = sessions["station"].isin(scenario.names).to_numpy()
    others = sessions["station"][inside & ~known]
    if not (inside & known).any():
        raise InputError(
            f"{log.source}: no session of the period is at a station of the scenario (the log has "
            f"{others.iloc[0]!r}, the scenario {scenario.names[0]!r}); "
            "give the log that the scenario was fitted to, or another period"
        )
    notes = []
    if len(others):
        names = listed([repr(name) for name in others.unique()])
        notes.append(f"{len(others):,} sessions are left out, as the scenario lacks their stations: {names}.")
    return sessions[known], notes


def listed(items: Sequence[str]) -> str:
    """Join the first three items for a note, and count the rest."""
    text = ", ".join(items[:3])
    return f"{text} and {len(items) - 3} more" if len(items) > 3 else text
