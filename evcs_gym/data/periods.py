"""Choosing the days and the stations of a log that a fit, a validation or a replay uses."""

import datetime
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from evcs_gym.data.logs.charging_log import ChargingLog, read_log
from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Scenario
from evcs_gym.tables.reader import Hints, Source

DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class Period:
    """The days from `first` up to, but not including, `until`, on the local clock."""

    first: datetime.date
    until: datetime.date

    @classmethod
    def of(cls, sessions: pd.DataFrame, first: Any = None, until: Any = None) -> Self:
        """The days between `first` and `until` that the sessions cover. Raises InputError if no session is in them."""
        earliest, latest = sessions["arrival"].min().date(), sessions["arrival"].max().date()
        period = cls(
            earliest if first is None else max(as_date(first, "first"), earliest),
            latest + DAY if until is None else min(as_date(until, "until"), latest + DAY),
        )
        if not period.holds(sessions).any():
            raise InputError(
                f"no session begins in the period: the log runs from {earliest} to {latest}; "
                f"change {option('first', flag='--from')} or {option('until')}"
            )
        return period

    @property
    def days(self) -> int:
        return (self.until - self.first).days

    @property
    def weekend(self) -> np.ndarray:
        """Whether each of its days is a Saturday or a Sunday."""
        return (np.arange(self.days) + self.first.weekday()) % 7 >= 5

    def holds(self, sessions: pd.DataFrame) -> np.ndarray:
        """Whether each session's driver arrives in the period."""
        hours = hours_since(self.first, sessions["arrival"])
        return (hours >= 0) & (hours < 24 * self.days)

    def __str__(self) -> str:
        return f"{self.first} to {self.until - DAY}"


def as_date(value: Any, name: str) -> datetime.date:
    if isinstance(value, datetime.datetime):
        return value.date()
    try:
        return value if isinstance(value, datetime.date) else datetime.date.fromisoformat(value)
    except (TypeError, ValueError):
        spelled = option(name, flag="--from" if name == "first" else None)
        raise InputError(f"{spelled}: {value!r} is not a date; write it as 2024-01-31") from None


def hours_since(day: datetime.date, times: pd.Series) -> np.ndarray:
    """The hours from the day's first midnight to each time."""
    return (times.to_numpy("datetime64[ms]") - np.datetime64(day, "ms")).astype("int64") / 3.6e6


def as_log(log: ChargingLog | Source, timezone: str | None = None) -> ChargingLog:
    return log if isinstance(log, ChargingLog) else read_log(log, Hints(timezone=timezone))


def sessions_at(
    log: ChargingLog | Source, scenario: Scenario, first: Any = None, until: Any = None
) -> tuple[pd.DataFrame, list[str]]:
    """The log's sessions at the scenario's stations, and a note on any in the period that are at other stations."""
    log = as_log(log, scenario.timezone)
    inside = Period.of(log.sessions, first, until).holds(log.sessions)
    known = log.sessions["station"].isin(scenario.names).to_numpy()
    if not (inside & known).any():
        raise InputError(
            f"{log.source}: no session of the period is at a station of the scenario (the log has "
            f"{log.sessions['station'][inside].iloc[0]!r}, the scenario {scenario.names[0]!r}); "
            "give the log that the scenario was fitted to, or another period"
        )
    others = log.sessions["station"][inside & ~known]
    if others.empty:
        return log.sessions[known], []
    names = ", ".join(map(repr, others.unique()[:3])) + (", …" if others.nunique() > 3 else "")
    return log.sessions[known], [
        f"{len(others):,} sessions are left out, as the scenario lacks their stations: {names}."
    ]
