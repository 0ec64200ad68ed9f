"""The days that a fit uses: the period, and the days on which each station was in service."""

import datetime

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.periods import Period, hours_since, listed
from evcs_gym.errors import option

MONTH_DAYS = 28
_WHOLE_LOG_DAYS = 366
_RECENT_WEEKS = (4, 6, 8, 13, 26, 52)
_SAME_LEVEL = 0.5  # demand that differs by less than this many standard errors has not changed
# A gap between sessions is an outage if it is longer than both so many days and so many of the station's mean gaps.
_OUTAGE_DAYS = 14
_OUTAGE_GAPS = 20
_FEWEST_SESSIONS = 10  # with fewer, a station's silences say nothing about its days in service


def choose_period(sessions: pd.DataFrame, options: FitOptions) -> tuple[Period, list[str]]:
    """Return the period to fit, and notes on it.

    The observed model describes today's network, so it takes the recent weeks in which demand was steady. It does not
    if it is given a first day, or a log of at most a year and no dates at all.
    """
    whole = Period.of(sessions, options.first, options.until)
    recent = _recent_weeks(sessions, whole)
    notes = []
    by_default = options.first is None and (options.until is not None or whole.days > _WHOLE_LOG_DAYS)
    if options.model == "observed" and by_default and recent != whole:
        notes.append(
            f"The fit is of the last {recent.days // 7} weeks, in which demand was steady; "
            f"{_from(whole.first)} fits the earlier ones too."
        )
        return recent, notes
    mean, now = (period.holds(sessions).sum() / period.days for period in (whole, recent))
    if abs(now - mean) > max(0.15 * mean, 3 * np.sqrt(mean / recent.days)):  # large, and three standard errors
        notes.append(
            f"Demand has changed: {mean:,.1f} sessions a day over the period, but {now:,.1f} in its last "
            f"{recent.days // 7} weeks. To fit those, give {_from(recent.first)}."
        )
    return whole, notes


def _from(day: datetime.date) -> str:
    return option("first", str(day), flag="--from")


def _recent_weeks(sessions: pd.DataFrame, whole: Period) -> Period:
    """Return the longest of the last weeks whose sessions a day are like those of the last four."""
    if whole.days < 7 * _RECENT_WEEKS[1]:
        return whole
    day = hours_since(whole.first, sessions["arrival"][whole.holds(sessions)]) // 24
    daily = np.bincount(day.astype(int), minlength=whole.days)[::-1]  # from the last day back
    level = daily[:MONTH_DAYS].mean()
    tolerance = _SAME_LEVEL * np.sqrt(level / MONTH_DAYS)
    days = 0
    for weeks in _RECENT_WEEKS:
        if 7 * weeks > whole.days:
            break
        if abs(daily[: 7 * weeks].mean() - level) > tolerance and daily[:days].sum() >= 2 * _FEWEST_SESSIONS:
            break
        days = 7 * weeks
    if daily[:days].sum() < _FEWEST_SESSIONS:
        return whole
    return Period(whole.until - datetime.timedelta(days), whole.until)


def days_in_service(arrivals: np.ndarray, days: int) -> np.ndarray:
    """Return whether a station was in service on each day, given its arrivals in hours since the period began.

    It is in service from its first session to its last, but for long outages. That says too little of a station with
    few sessions, which counts for the whole period, and of one with few days, which counts for four weeks.
    """
    if len(arrivals) < _FEWEST_SESSIONS:
        return np.ones(days, bool)
    arrivals = np.sort(arrivals)
    day = np.arange(days)
    in_service = (day >= arrivals[0] // 24) & (day <= arrivals[-1] // 24)
    gaps = np.diff(arrivals)
    for k in np.flatnonzero(gaps > max(_OUTAGE_DAYS * 24, _OUTAGE_GAPS * gaps.mean())):
        in_service[(day > arrivals[k] // 24) & (day < arrivals[k + 1] // 24)] = False
    nearest_first = np.argsort(np.where(in_service, -1, np.abs(day - np.median(arrivals) / 24)), kind="stable")
    in_service[nearest_first[:MONTH_DAYS]] = True
    return in_service


def notes_on_service(names: list[str], in_service: np.ndarray, period: Period) -> list[str]:
    """Name the stations that closed, opened or seem to have been renamed. `in_service` is (stations, days)."""
    opens = in_service.argmax(axis=1)
    closes = period.days - in_service[:, ::-1].argmax(axis=1)
    new = np.flatnonzero(opens > _OUTAGE_DAYS)
    closed = np.flatnonzero(closes < period.days - _OUTAGE_DAYS)
    if len(new) == len(closed) == 0:
        return []
    changes = [f"{len(group)} {verb}" for group, verb in ((new, "opened"), (closed, "closed")) if len(group)]
    last_change = period.first + datetime.timedelta(int(max([*opens[new], *closes[closed]])))
    notes = [
        f"The stations were not all in service together: {' and '.join(changes)} during the period. "
        f"For the network as it was at the end, give {_from(last_change)}."
    ]
    unmatched = set(new)
    renamed = []
    for old in closed[np.argsort(closes[closed])]:
        if candidates := [i for i in unmatched if -1 <= opens[i] - closes[old] <= _OUTAGE_DAYS]:
            successor = min(candidates, key=lambda i: (opens[i], i))
            unmatched.remove(successor)
            renamed.append(f"{names[old]!r} to {names[successor]!r}")
    if renamed:
        notes.append(
            f"One station began as another ended, so it may have been renamed: {listed(renamed)}. "
            "If so, give both one name in the log."
        )
    return notes
