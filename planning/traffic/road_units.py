"""The units of a road network's files, and the checks of their values against real roads."""

import re
import warnings
from typing import Literal

import numpy as np

from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Table
from evcs_gym.tables import words

KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "ft": 3.048e-4}
MINUTES = {"min": 1.0, "s": 1 / 60, "h": 60.0}
KMH = {"km/h": 1.0, "mph": KM["mi"], "m/s": 3.6}
_SPELLINGS = {
    "km": r"km|kilomet(er|re)s?",
    "m": r"m|met(er|re)s?",
    "mi": r"mi|miles?",
    "ft": r"ft|feet|foot",
    "min": r"mins?|minutes?",
    "s": r"s|secs?|seconds?",
    "h": r"h|hrs?|hours?",
    "km/h": r"km ?p?h|kph|km hr|kilomet\w+ (per )?h\w*",
    "mph": r"mph|mi h|miles? (per )?h\w*",
    "m/s": r"mps|m s|met\w+ (per )?s\w*",
}
_ROAD_KMH = (3.0, 250.0)
_DETOUR = (0.9, 1.45)  # the length of links ÷ the straight line between their ends
_LONG_LINK_KM, _IMPOSSIBLE_LINK_KM, _IMPOSSIBLE_NETWORK_KM = 30.0, 300.0, 50_000.0


class Units(Table):
    """The units of a network's files, in place of what their headings, a GMNS config or the positions say.

    Example:
        >>> Units(length="mi", trips="peak-hour").length
        'mi'
    """

    length: Literal["km", "m", "mi", "ft"] | None = None
    """The unit of the links' lengths. If nothing states it, km."""
    time: Literal["min", "s", "h"] | None = None
    """The unit of the links' free-flow times. If nothing states it, minutes."""
    coordinates: Literal["degrees", "km", "m", "mi", "ft"] | None = None
    """The unit of the nodes' positions. By default degrees or a plane, whichever gives the links about their length."""
    trips: Literal["day", "peak-hour"] = "day"
    """The period whose trips the trip table counts."""
    speed: Literal["km/h", "mph", "m/s"] | None = None
    """The unit of the links' speeds. If nothing states it, mph with lengths in miles or feet, and otherwise km/h."""


def unit_option(quantity: str, unit: str | None = None) -> str:
    """Spell, for a message, the setting for a field of `Units`."""
    flag = "--coordinates" if quantity == "coordinates" else f"--{quantity}-unit"
    return option(f"units.{quantity}", unit, flag=flag)


def unit_in(text: str | None, known: dict[str, float]) -> str | None:
    """Return the one of the known units that a heading or a cell names, if any."""
    return next((unit for unit in known if re.search(rf"\b({_SPELLINGS[unit]})\b", words(text or ""))), None)


def length_unit(
    source: str, lengths: np.ndarray, given: str | None, stated: str | None, drawn_km: np.ndarray
) -> str | None:
    """Return the unit of the lengths, or None if nothing shows it.

    Args:
        source: The file, for warnings.
        lengths: As the file has them.
        given: The user's unit, which is always obeyed.
        stated: The unit that the file or its config states.
        drawn_km: Each link's length on the map, NaN where unknown.
    """
    known = (lengths > 0) & (drawn_km > 0)
    if not known.any():
        return given or stated
    per_km = float(np.median(lengths[known] / drawn_km[known]))
    measured = next((unit for unit, km in KM.items() if _DETOUR[0] <= per_km * km <= _DETOUR[1]), None)
    claimed = given or stated
    if not claimed:
        return measured
    if measured in (None, claimed) or 1 <= per_km * KM[claimed] <= 2:  # winding roads can be twice as long
        return claimed
    chosen = given or measured
    warnings.warn(
        f"{source}: the lengths are said to be in {claimed}, but the positions show {measured}. They were read as "
        f"{chosen}; else give {unit_option('length', measured if given else claimed)}",
        stacklevel=2,
    )
    return chosen


def check_links(source: str, km: np.ndarray, minutes: np.ndarray, units: Units, *, timed: bool, stated: bool) -> None:
    """Refuse lengths and speeds that no roads have, or only warn if the user has given their units.

    Args:
        source: The file, for messages.
        km: The links' lengths.
        minutes: Their free-flow times.
        units: What the user gave.
        timed: Whether the file gives the times, which then bear out the lengths.
        stated: Whether the file states the unit of length.
    """
    if not (km > 0).any():
        return
    _check_lengths(source, km, units, unproven=not (timed or stated))
    _check_speeds(source, km, minutes, units, timed=timed)


def _check_lengths(source: str, km: np.ndarray, units: Units, *, unproven: bool) -> None:
    """Check the median link. The limits are tighter if nothing in the file bears out the unit of length."""
    median = float(np.median(km[km > 0]))
    too_long = median > (_IMPOSSIBLE_LINK_KM if unproven else 5 * _IMPOSSIBLE_LINK_KM)
    if too_long or (unproven and median > _LONG_LINK_KM and km.sum() > _IMPOSSIBLE_NETWORK_KM):
        problem = f"{source}: its median link would be {median:,.0f} km long"
        if not units.length:
            advice = f"{unit_option('length', 'm')} or {unit_option('length', 'ft')}"
            raise InputError(f"{problem}; give the unit of the lengths, such as {advice}")
        warnings.warn(f"{problem}; check {unit_option('length')}", stacklevel=2)
    elif unproven and not units.length and median > _LONG_LINK_KM:
        warnings.warn(
            f"{source}: states no unit, and in km its median link is {median:,.0f} km long; "
            f"confirm or correct that with {unit_option('length')}",
            stacklevel=2,
        )


def _check_speeds(source: str, km: np.ndarray, minutes: np.ndarray, units: Units, *, timed: bool) -> None:
    """Check the median speed, which follows from the lengths and times if the file is `timed`."""
    moving = (km > 0) & (minutes > 0)
    if not moving.any():
        return
    speed = np.median(km[moving] / minutes[moving]) * 60
    if _ROAD_KMH[0] <= speed <= _ROAD_KMH[1]:
        return
    problem = f"{source}: its links would be driven at {speed:.3g} km/h"
    quantities = ("length", "time") if timed else ("speed",)
    advice = " and ".join(map(unit_option, quantities))
    if not all(getattr(units, quantity) for quantity in quantities):
        raise InputError(f"{problem}; give {advice}")
    warnings.warn(f"{problem}; check {advice}", stacklevel=2)
