"""Summarising a station's sessions as a few types for each part of the day.

The day is cut into bands of hours with enough sessions each. The sessions of a band are split into types by a
regression tree. A band becomes one `SessionGroup`, or several if it has long stays.
"""

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.stations import rounded

# These minimums count borrowed sessions too. They ensure that no type is a single driver's session.
_SESSIONS_PER_GROUP = 20
_SESSIONS_PER_TYPE = 3

# The space that a group and a type take in the scenario file, and the usual number of types in a group.
_GROUP_BYTES = 170
_TYPE_BYTES = 36
_TYPES_PER_GROUP = 10

_SIZES = ["stay_hours", "charging_hours", "energy_kwh"]
_IMPORTANCE = (6, 1, 1)  # of those three for a split: the stay decides who finds room


class _Leaf(NamedTuple):
    """A set of sessions and its best split. Leaves sort by their first two fields, so the best to split comes first."""

    variance_change: float
    first_row: int
    rows: np.ndarray
    """The sessions' indices, in the order of the feature to split by."""
    cut: int


def session_groups(sessions: pd.DataFrame, budget_bytes: float) -> list[dict[str, Any]]:
    """Return the `sessions` of a Station, which take about `budget_bytes` of TOML at most.

    `sessions` has each one's `weight`, `hour` of arrival, `weekend`, `stay_hours`, `charging_hours` and `energy_kwh`.
    Every type keeps the means of the sessions in it, so the station's mean stay and energy are the log's in each group.
    """
    sizes = sessions[_SIZES].to_numpy(float)
    weights, hour, weekend = (sessions[name].to_numpy() for name in ("weight", "hour", "weekend"))
    kinds = {"weekdays": ~weekend, "weekends": weekend}
    if min(chosen.sum() for chosen in kinds.values()) < _SESSIONS_PER_GROUP:
        kinds = {"all": np.ones(len(sessions), bool)}
    most_groups = budget_bytes / (_GROUP_BYTES + _TYPES_PER_GROUP * _TYPE_BYTES)
    least = max(_SESSIONS_PER_GROUP, len(sessions) / most_groups)
    bands = [(days, band) for days, chosen in kinds.items() for band in _bands(hour[chosen], least)]
    groups = []
    for days, (first, length) in bands:
        arrival = (hour - first) % 24
        own = kinds[days] & (arrival < length)
        for hours, types in _groups_of_band(sizes[own], weights[own], arrival[own], length, budget_bytes / len(bands)):
            from_and_until = (int(first + hours[0]) % 24, int(first + hours[-1]) % 24 + 1)
            groups.append({"days": days, "hours": from_and_until} | types)
    return groups


def _bands(hours: np.ndarray, least: float) -> list[tuple[int, int]]:
    """Return the first hour and the length of each band, starting from the quietest hour of the day."""
    by_hour = np.bincount(hours.astype(int), minlength=24)
    start = int(np.argmin(by_hour + np.roll(by_hour, 1) + np.roll(by_hour, -1)))
    by_hour = np.roll(by_hour, -start)
    edges = [0]
    for hour in range(1, 24):
        if by_hour[edges[-1] : hour].sum() >= least and by_hour[hour:].sum() >= least / 2:
            edges.append(hour)
    return [((start + first) % 24, until - first) for first, until in zip(edges, [*edges[1:], 24], strict=True)]


def _groups_of_band(
    sizes: np.ndarray, weights: np.ndarray, arrival: np.ndarray, length: int, budget_bytes: float
) -> Iterator[tuple[np.ndarray, dict[str, list[float]]]]:
    """Yield the hours and the types of each part of a band. The parts differ only in their long stays.

    Whoever stays all night or all day leaves by the clock, so the later such a driver comes, the shorter the stay.
    Without that, a band of several hours would blur the morning's departures.

    Args:
        sizes: Each session's stay, charging time and energy.
        weights: Each session's weight.
        arrival: Each session's hours from the start of the band. The yielded hours count from there too.
        length: The band's hours.
        budget_bytes: The space that all its parts may take in the file.
    """
    by_the_clock = sizes[:, 0] > length + 1
    middle = np.average(arrival, weights=weights)
    stay_from_middle = np.where(by_the_clock, sizes[:, 0] + (arrival - middle), sizes[:, 0])
    values = np.array([stay_from_middle, sizes[:, 1], sizes[:, 2], by_the_clock]).T
    types = _types(values, weights, most=int((budget_bytes - _GROUP_BYTES) / _TYPE_BYTES))
    stay, charging, energy, share_by_the_clock, weight, spread = types.T
    parts = 1
    if by_the_clock.any():
        affordable = int(budget_bytes / (_GROUP_BYTES + len(types) * _TYPE_BYTES))
        parts = max(min(affordable, math.ceil(length / 2)), 1)
    shared = {
        "charging_hours": rounded(charging, 3),
        "energy_kwh": rounded(energy, 3),
        "weights": rounded(weight, 3),
        "spread": spread.round(2).tolist(),
    }
    for hours in np.array_split(np.arange(length), parts):
        inside = (arrival >= hours[0]) & (arrival < hours[-1] + 1)
        mean_arrival = np.average(arrival[inside], weights=weights[inside]) if inside.any() else hours.mean() + 0.5
        shifted = np.maximum(stay - share_by_the_clock * (mean_arrival - middle), charging)
        yield hours, {"stay_hours": rounded(shifted, 3)} | shared


def _types(values: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
    """Split the sessions in two again and again, each time where that removes the most variance.

    Args:
        values: A row for each session. Its first three columns are the stay, the charging time and the energy.
        weights: Each session's weight.
        most: The most types to make.

    Returns:
        A row for each type, with the means of the columns, its weight, and the spread of its stays.
    """
    features = np.sqrt(values[:, :3])  # roots keep the few longest stays from taking every type
    features *= _IMPORTANCE / features.std(axis=0).clip(1e-3 * features.mean(axis=0))
    leaves = [_leaf(features, weights, np.arange(len(values)))]
    while len(leaves) < most and leaves[0].variance_change < 0:
        best = heapq.heappop(leaves)
        for half in (best.rows[: best.cut], best.rows[best.cut :]):
            heapq.heappush(leaves, _leaf(features, weights, half))
    types = []
    for leaf in leaves:
        own, own_weights = values[leaf.rows], weights[leaf.rows]
        weight = own_weights.sum()
        means = (own * own_weights[:, None]).sum(axis=0) / weight
        variance = ((own[:, 0] / means[0] - 1) ** 2 * own_weights).sum() / weight
        spread = math.sqrt(3 * variance)  # half the width of an even distribution with that variance
        types.append((*means, weight, min(spread, 1.0)))
    return np.array(sorted(types))


def _leaf(features: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> _Leaf:
    """Find the cut of the given rows, along one feature, that removes the most variance from all features."""
    first_row = int(rows.min())
    features, weights = features[rows], weights[rows, None]
    order = features.argsort(axis=0, kind="stable").T
    if len(rows) < 2 * _SESSIONS_PER_TYPE:
        return _Leaf(0.0, first_row, rows[order[0]], 0)
    centred = (features - (features * weights).sum(axis=0) / weights.sum()) * weights
    allowed = slice(_SESSIONS_PER_TYPE - 1, -_SESSIONS_PER_TYPE)  # as the last row before the cut
    running_weight = weights[order, 0].cumsum(axis=1)
    below, total = running_weight[:, allowed], running_weight[:, -1:]
    gains = (centred[order].cumsum(axis=1)[:, allowed] ** 2).sum(axis=2) / (below * (total - below) / total)
    feature, position = divmod(int(gains.argmax()), gains.shape[1])
    gain = float(gains[feature, position])
    return _Leaf(-gain if gain > 1e-9 else 0.0, first_row, rows[order[feature]], position + _SESSIONS_PER_TYPE)
