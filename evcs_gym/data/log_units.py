"""The units of a log's durations and energies, checked against each other and against the times."""

import re

import numpy as np

from evcs_gym.data import log_columns, numbers
from evcs_gym.data.numbers import SECONDS
from evcs_gym.data.tables import TextTable, words
from evcs_gym.errors import InputError, suggest

KWH = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}
_DURATION_WORDS = {
    "ms": r"ms|millis\w*",
    "s": r"s|secs?|seconds?|sek\w*|second[ei]s?|segundos|seconden",
    "min": r"m|mins?|minut\w*",
    "h": r"h|hrs?|hours?|std|stunden|heures?|horas|ore|uur|uren|timer|timmar",
    "d": r"days?|tage|jours",
}
# What the median session of any real site lies between.
_TYPICAL_KWH, _TYPICAL_SECONDS, _TYPICAL_KW = (0.5, 450.0), (240.0, 3 * 86400.0), (0.1, 1000.0)


def stay_and_energy(
    table: TextTable, columns: dict[str, str], elapsed: np.ndarray, energy: np.ndarray | None, units: dict[str, str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's seconds on the charger, and its kWh. Writes how they were read into `units`.

    The stay is end − start, and the duration only where that is missing or not above zero.
    """
    if energy is not None:
        units["energy"] = _energy_unit(table, columns["energy"], energy)
        energy = energy * KWH[units["energy"]]
    stay = elapsed
    if header := columns.get("duration"):
        duration, units["duration"] = _duration(table, header, elapsed, energy)
        stay = np.where((elapsed > 0) | np.isnan(duration), elapsed, duration)
        if log_columns.charging_only(header) and np.isnan(elapsed).all():
            table.notes.append(f"Only {header!r} gives a length, so vehicles are taken to leave when charged.")
    if energy is not None and not table.hints.unit:
        power = _median(energy * 3600 / np.where(stay > 0, stay, np.nan))
        if power and not _within(power, _TYPICAL_KW):
            raise InputError(
                f"{table.source}: energy ÷ time is {power:.3g} kW in the median session, which no charger gives; "
                "state the units with --unit and --duration-unit"
            )
    return stay, energy


def charging_seconds(
    table: TextTable, columns: dict[str, str], stay: np.ndarray, until_done: np.ndarray, units: dict[str, str]
) -> np.ndarray:
    """Return the seconds in which each session drew power: at most its stay, and NaN where the log does not say."""
    charging = until_done
    header = columns.get("charging")
    if not header and log_columns.charging_only(columns.get("duration", "")):
        header = columns["duration"]
    try:
        if header:
            charging, units["charging"] = _duration(table, header, stay, None)
        elif "idle" in columns and "charging_end" not in columns:
            idle, units["idle"] = _duration(table, columns["idle"], stay * np.nan, None)
            charging = stay - idle
    except InputError:
        table.notes.append(f"Column {header or columns['idle']!r} does not fit the stays and was left out.")
    return np.where(charging > 0, np.minimum(charging, stay), np.nan)


def _median(values: np.ndarray) -> float:
    """Of the values above zero; 0 if there are none."""
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def _within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= value <= bounds[1]


def _energy_unit(table: TextTable, header: str, values: np.ndarray) -> str:
    spelled = {name.lower(): name for name in KWH}
    if hinted := table.hints.unit:
        if hinted.lower() not in spelled:
            raise InputError(f"unknown energy unit {hinted!r}; {suggest(hinted, KWH)}")
        return spelled[hinted.lower()]
    stated = numbers.units_in(table, header) or set(re.findall(r"kwh|mwh|\bwh\b", words(header)))
    if len(stated) > 1 or stated - spelled.keys():
        raise InputError(f"{table.source}: column {header!r} is in {' and '.join(sorted(stated))}; use kWh or Wh alone")
    typical = _median(values)
    fitting = [name for name in ("kWh", "Wh") if _within(typical * KWH[name], _TYPICAL_KWH)]
    unit = spelled[stated.pop()] if stated else next(iter(fitting), "kWh")
    if typical and not _within(typical * KWH[unit], _TYPICAL_KWH):
        raise InputError(
            f"{table.source}: the median of column {header!r} is {typical:g} {unit}, which is no charging session; "
            "state the unit with --unit kWh or --unit Wh, or the decimal mark with --decimal"
        )
    return unit


def _duration(table: TextTable, header: str, elapsed: np.ndarray, kwh: np.ndarray | None) -> tuple[np.ndarray, str]:
    hinted = table.hints.duration_unit
    named = [unit for unit, pattern in _DURATION_WORDS.items() if re.search(rf"\b({pattern})\b", words(header))]
    if spelled := numbers.parse_spelled_durations(table, header):
        values, two_parts = spelled
        scales = {"H:MM": 1.0, "M:SS": 1 / 60} if two_parts else {"hours, minutes and seconds": 1.0}
        if two_parts and (hinted or re.search(r"\b(hh?|mm) (mm|ss)\b", words(header))):
            in_hours = hinted == "h" if hinted else bool(re.search(r"\bhh? mm\b", words(header)))
            del scales["M:SS" if in_hours else "H:MM"]
    else:
        values = numbers.parse_numbers(table, header, strict=False)
        scales = {unit: SECONDS[unit] for unit in ([hinted] if hinted else named or SECONDS)}

    if share := _median(values / np.where(elapsed > 0, elapsed, np.nan)):
        # Charging may take a small part of the stay; the time plugged in must be all of it.
        bounds = (0.05, 1.2) if log_columns.charging_only(header) else (0.8, 1.2)
        if fitting := [unit for unit, scale in scales.items() if _within(share * scale, bounds)]:
            return values * scales[fitting[-1]], fitting[-1]
        if not hinted:
            raise InputError(
                f"{table.source}: column {header!r} disagrees with end − start; state its unit with --duration-unit, "
                "or leave it out with --column duration="
            )
    fitting = list(scales)
    if len(fitting) > 1:
        fitting = [unit for unit in fitting if _within(_median(values) * scales[unit], _TYPICAL_SECONDS)]
    if len(fitting) > 1 and kwh is not None:
        per_unit = _median(kwh * 3600 / np.where(values > 0, values, np.nan))
        fitting = [unit for unit in fitting if _within(per_unit / scales[unit], (0.5, 350.0))] or fitting
    if len(fitting) != 1:
        raise InputError(
            f"{table.source}: column {header!r} may be in {' or '.join(fitting or scales)}; "
            "give --duration-unit s, min or h"
        )
    return values * scales[fitting[0]], fitting[0]
