"""The units of a log's durations and energies, checked against each other and against the times."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from evcs_gym.data.logs import log_columns
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.tables import numbers
from evcs_gym.tables.numbers import SECONDS
from evcs_gym.tables.reader import TextTable, column_option, words
from evcs_gym.tables.times import DAY, HOUR

KWH = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}
_DURATION_WORDS = {
    "ms": r"ms|millis\w*",
    "s": r"s|secs?|seconds?|sek\w*|second[ei]s?|segundos|seconden",
    "min": r"m|mins?|minut\w*",
    "h": r"h|hrs?|hours?|std|stunden|heures?|horas|ore|uur|uren|timer|timmar",
    "d": r"days?|tage|jours",
}
# The median session of any real site lies between these.
_TYPICAL_SECONDS = (240.0, 3 * DAY)
_TYPICAL_KW = (0.5, 350.0)
# As shares of end − start, the time plugged in must be about all of it, while charging may take a small part.
_WHOLE_STAY = (0.8, 1.2)
_PART_OF_STAY = (0.05, 1.2)


class _Duration(NamedTuple):
    """One reading of a column of durations."""

    header: str
    unit: str
    seconds: np.ndarray


def energy_kwh(table: TextTable, columns: dict[str, str], units: dict[str, str]) -> np.ndarray | None:
    """Return each row's energy, or None if the log has none. How it was read is written into `units`."""
    if header := columns.get("energy"):
        role, values = "energy", numbers.parse_numbers(table, header, strict=False)
    elif "meter_start" in columns and (header := columns.get("meter_end")):
        first, last = (numbers.parse_numbers(table, name, strict=False) for name in (columns["meter_start"], header))
        role, values = "meter_end", last - first
    else:
        return None
    units[role] = _energy_unit(table, header, values)
    return values * KWH[units[role]]


def stay_seconds(
    table: TextTable, columns: dict[str, str], elapsed: np.ndarray, kwh: np.ndarray | None, units: dict[str, str]
) -> np.ndarray:
    """Return each row's seconds on the charger: end − start, or the duration where that is missing or not positive.

    Of the columns that could be the duration, the one that agrees best with end − start is written into `columns`.

    Raises:
        InputError: If the duration disagrees with end − start, or its unit is ambiguous.
    """
    candidates = log_columns.duration_candidates(table, columns)
    if not candidates:
        return elapsed
    if (elapsed > 0).any():
        duration = _agreeing_duration(table, candidates, elapsed)
        if duration is None:
            return elapsed
    else:
        duration = _plausible_duration(table, _longest(table, candidates, kwh), kwh)
        if log_columns.charging_only(duration.header):
            table.notes.append(f"Only {duration.header!r} gives a length, so vehicles are taken to leave when charged.")
    columns["duration"] = duration.header
    units["duration"] = duration.unit
    if "end" not in columns:  # an end that is only a time of day does not show the whole days of a stay
        with_days = elapsed + DAY * np.round((duration.seconds - elapsed) / DAY).clip(0)
        elapsed = np.where(np.abs(with_days - duration.seconds) < 2 * HOUR, with_days, elapsed)
    return np.where((elapsed > 0) | np.isnan(duration.seconds), elapsed, duration.seconds)


def charging_seconds(
    table: TextTable, columns: dict[str, str], stay: np.ndarray, until_done: np.ndarray, units: dict[str, str]
) -> np.ndarray:
    """Return the seconds in which each session drew power: at most its stay, and NaN where the log does not say."""
    charging = until_done
    log_columns.choose_parts_of_stay(table, columns)
    if header := columns.get("charging"):
        if fitting := _fitting_units(table, header, stay, _PART_OF_STAY):
            unit = units["duration"] if units.get("duration") in fitting else list(fitting)[-1]
            charging, units["charging"] = fitting[unit], unit
        else:
            table.notes.append(f"{header!r} does not fit into the stays, so it was not used as the time charging.")
    elif (header := columns.get("idle")) and "charging_end" not in columns:
        readings = _readings(table, header)
        unit = next(iter(readings)) if len(readings) == 1 else units.get("duration", "")
        if unit in readings and np.mean(readings[unit] > stay + 120) < 0.05:
            charging, units["idle"] = stay - readings[unit], unit
        else:
            table.notes.append(f"The unit of {header!r} is unclear, so it was not used; put the unit in its heading.")
    return np.where(charging > 0, np.minimum(charging, stay), np.nan)


def _median(values: np.ndarray) -> float:
    """Return the median of the values above zero, or 0 if there are none."""
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def _within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= value <= bounds[1]


def _energy_unit(table: TextTable, header: str, values: np.ndarray) -> str:
    """Return the unit that the user or the file states, or else the one in which the values have a session's size."""
    spelled = {name.lower(): name for name in KWH}
    if hinted := table.hints.unit:
        if hinted.lower() not in spelled:
            raise InputError(f"unknown energy unit {hinted!r}; {suggest(hinted, KWH)}")
        return spelled[hinted.lower()]
    stated = numbers.units_in(table, header)
    if not stated:
        stated = set(re.findall(r"kwh|mwh|\bwh\b", words(header)))
    if len(stated) > 1 or stated - spelled.keys():
        raise InputError(f"{table.source}: column {header!r} is in {' and '.join(sorted(stated))}; use kWh or Wh alone")
    if not stated and (remarked := table.unit_of(header, spelled)):
        stated = {remarked}
    typical = _median(values)
    fitting = [name for name in ("kWh", "Wh") if _within(typical * KWH[name], log_columns.TYPICAL_KWH)]
    unit = spelled[stated.pop()] if stated else next(iter(fitting), "kWh")
    if typical and not _within(typical * KWH[unit], log_columns.TYPICAL_KWH):
        raise InputError(
            f"{table.source}: the median of column {header!r} is {typical:g} {unit}, which is no charging session; "
            f"state the unit with {option('unit', 'Wh')} or {option('unit', 'kWh')}, or check the decimal mark"
        )
    return unit


def _readings(table: TextTable, header: str, hinted: str | None = None) -> dict[str, np.ndarray]:
    """Return a column's seconds under each unit that its cells, its heading and the user leave possible."""
    if spelled := numbers.parse_spelled_durations(table, header):
        values, two_parts = spelled
        if not two_parts:
            return {"hours, minutes and seconds": values}
        readings = {"H:MM": values, "M:SS": values / 60}
        if hinted or re.search(r"\b(hh?|mm) (mm|ss)\b", words(header)):
            in_hours = hinted == "h" if hinted else bool(re.search(r"\bhh? mm\b", words(header)))
            del readings["M:SS" if in_hours else "H:MM"]
        return readings
    values = numbers.parse_numbers(table, header, strict=False)
    possible = [hinted] if hinted else _stated_duration_units(table, header)
    return {unit: values * SECONDS[unit] for unit in possible}


def _stated_duration_units(table: TextTable, header: str) -> list[str]:
    """Return the units of time that a heading names, or else a remark, or else all of them."""
    for text in (words(header), table.unit_of(header, _DURATION_WORDS.values()) or ""):
        if named := [unit for unit, pattern in _DURATION_WORDS.items() if re.search(rf"\b({pattern})\b", text)]:
            return named
    return list(SECONDS)


def _fitting_units(
    table: TextTable, header: str, elapsed: np.ndarray, bounds: tuple[float, float], hinted: str | None = None
) -> dict[str, np.ndarray]:
    """Return the readings of a column whose median share of `elapsed` lies within the bounds."""
    try:
        readings = _readings(table, header, hinted)
    except InputError:
        if header in table.hints.columns.values():
            raise
        return {}
    positive = np.where(elapsed > 0, elapsed, np.nan)
    return {unit: seconds for unit, seconds in readings.items() if _within(_median(seconds / positive), bounds)}


def _agreeing_duration(table: TextTable, candidates: list[str], elapsed: np.ndarray) -> _Duration | None:
    """Return the reading that agrees best with end − start, or else a time charging that fits into it.

    Raises:
        InputError: If there is neither, though the first candidate is plainly meant to be the stay.
    """
    hinted = table.hints.duration_unit

    def agreement(duration: _Duration) -> float:
        """Return the share of rows that agree. It is rounded, so that the likelier heading wins a near tie."""
        return round(float(np.mean(np.abs(duration.seconds - elapsed) <= 90 + 0.02 * elapsed)), 1)

    def fitting(headers: Iterable[str], bounds: tuple[float, float]) -> list[_Duration]:
        return [
            _Duration(header, unit, seconds)
            for header in headers
            for unit, seconds in _fitting_units(table, header, elapsed, bounds, hinted).items()
        ]

    if whole_stays := fitting(candidates, _WHOLE_STAY):
        return max(whole_stays, key=agreement)
    for header in filter(log_columns.charging_only, candidates):
        if parts := fitting([header], _PART_OF_STAY):
            return parts[-1]  # in the largest unit that fits
    header = candidates[0]
    unit, seconds = next(iter(_readings(table, header, hinted).items()))
    if not ((seconds > 0) & (elapsed > 0)).any():  # the duration is given only where the end is not
        return _plausible_duration(table, header, None) if (seconds > 0).any() else None
    if hinted:
        table.warn(f"In {hinted}, {header!r} disagrees with end − start, which was used wherever it is known.")
        return _Duration(header, unit, seconds)
    if header not in table.hints.columns.values() and not log_columns.names_the_stay(header):
        return None
    raise InputError(
        f"{table.source}: column {header!r} disagrees with end − start; leave it out with "
        f"{column_option('duration', '')}, or state its unit with {option('duration_unit')}"
    )


def _longest(table: TextTable, candidates: list[str], kwh: np.ndarray | None) -> str:
    """Return the column with the longest durations. With no end to compare, that is the stay, as it holds the rest."""
    medians = {}
    for header in filter(log_columns.names_the_stay, candidates):
        try:
            medians[header] = _median(_plausible_duration(table, header, kwh).seconds)
        except InputError:
            if header == candidates[0]:
                raise
    return max(medians, key=medians.__getitem__, default=candidates[0])


def _plausible_duration(table: TextTable, header: str, kwh: np.ndarray | None) -> _Duration:
    """Return the one reading of a column that gives a usual stay and power, or raise InputError."""
    readings = _readings(table, header, table.hints.duration_unit)
    fitting = list(readings)
    if len(fitting) > 1:
        fitting = [unit for unit in fitting if _within(_median(readings[unit]), _TYPICAL_SECONDS)]
    if len(fitting) > 1 and kwh is not None:
        powers = {unit: _median(kwh * HOUR / np.where(readings[unit] > 0, readings[unit], np.nan)) for unit in fitting}
        if with_usual_power := [unit for unit in fitting if _within(powers[unit], _TYPICAL_KW)]:
            fitting = with_usual_power
    if len(fitting) != 1:
        choices = fitting if fitting else list(readings)
        advice = " or ".join(option("duration_unit", {"H:MM": "h", "M:SS": "min"}.get(unit, unit)) for unit in choices)
        raise InputError(f"{table.source}: column {header!r} may be in {' or '.join(choices)}; give {advice}")
    return _Duration(header, fitting[0], readings[fitting[0]])
