"""Summarising a station's sessions as a few types for each part of the day."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.stations import rounded

_SESSIONS_PER_GROUP, _SESSIONS_PER_TYPE = 20, 3  # at least, own or borrowed, so that no type is one session
_GROUP_BYTES, _TYPE_BYTES, _TYPES_PER_GROUP = 170, 36, 10  # in the scenario file
_IMPORTANCE = (6, 1, 1)  # of the stay, the charging time and the energy: the stay decides who finds room


def session_groups(sessions: pd.DataFrame, budget_bytes: float) -> list[dict[str, Any]]:
    """The `sessions` of a Station, in about `budget_bytes` of TOML at most.

    `sessions` has each one's `weight`, `hour` of arrival, `weekend`, `stay_hours`, `charging_hours` and `energy_kwh`.
    Every type keeps the means of the sessions in it, so the station's mean stay and energy are the log's in each group.
    """
    kinds = {"weekdays": sessions[~sessions["weekend"]], "weekends": sessions[sessions["weekend"]]}
    if min(len(rows) for rows in kinds.values()) < _SESSIONS_PER_GROUP:
        kinds = {"all": sessions}
    most_groups = budget_bytes / (_GROUP_BYTES + _TYPES_PER_GROUP * _TYPE_BYTES)
    least = max(_SESSIONS_PER_GROUP, len(sessions) / most_groups)
    bands = [(days, rows, band) for days, rows in kinds.items() for band in _bands(rows, least)]
    band_bytes, groups = budget_bytes / len(bands), []
    for days, rows, (first, length) in bands:
        since_first = (rows["hour"] - first) % 24
        own = rows.assign(hours_into_band=since_first)[since_first < length]
        for hours, types in _groups_of_band(own, first, length, band_bytes):
            groups.append({"days": days, "hours": hours} | types)
    return groups


def _groups_of_band(
    sessions: pd.DataFrame, first: int, length: int, budget_bytes: float
) -> Iterator[tuple[tuple[int, int], dict[str, list[float]]]]:
    """The hours and the types of each part of a band. All parts have the same types, but for the long stays.

    Whoever stays all night or all day leaves by the clock, so the later such a driver comes, the shorter the stay.
    Without that, a band of several hours would blur the morning's departures.
    """
    weights, arrival = sessions["weight"].to_numpy(), sessions["hours_into_band"].to_numpy()
    by_the_clock = (sessions["stay_hours"] > length + 1).to_numpy()
    middle = np.average(arrival, weights=weights)
    from_the_middle = sessions["stay_hours"] + by_the_clock * (arrival - middle)
    types = _types(
        sessions.assign(stay_hours=from_the_middle, by_the_clock=by_the_clock),
        int((budget_bytes - _GROUP_BYTES) / _TYPE_BYTES),
    )
    affordable = int(budget_bytes / (_GROUP_BYTES + len(types) * _TYPE_BYTES))
    parts = np.array_split(np.arange(length), np.clip(affordable, 1, -(-length // 2)) if by_the_clock.any() else 1)
    stay, charging, energy, share_by_the_clock, weight, spread = types.T
    for hours in parts:
        inside = np.isin(arrival.astype(int), hours)
        later = (np.average(arrival[inside], weights=weights[inside]) if inside.any() else hours.mean() + 0.5) - middle
        shifted = np.maximum(stay - share_by_the_clock * later, charging)
        columns = {"stay_hours": shifted, "charging_hours": charging, "energy_kwh": energy, "weights": weight}
        written = {name: rounded(values, 3) for name, values in columns.items()}
        yield (
            (int(first + hours[0]) % 24, int(first + hours[-1]) % 24 + 1),
            written | {"spread": spread.round(2).tolist()},
        )


def _bands(sessions: pd.DataFrame, least: float) -> list[tuple[int, int]]:
    """The first hour and the length of stretches of the day with enough sessions each, from its quietest hour on."""
    by_hour = np.bincount(sessions["hour"].astype(int), minlength=24)
    start = int(np.argmin(by_hour + np.roll(by_hour, 1) + np.roll(by_hour, -1)))
    by_hour, edges = np.roll(by_hour, -start), [0]
    for hour in range(1, 24):
        if by_hour[edges[-1] : hour].sum() >= least and by_hour[hour:].sum() >= least / 2:
            edges.append(hour)
    return [((start + first) % 24, until - first) for first, until in zip(edges, [*edges[1:], 24], strict=True)]


def _types(sessions: pd.DataFrame, most: int) -> np.ndarray:
    """Split the sessions in two again and again, each time where that removes the most variance.

    Returns a row for each type: the means of the four columns below, its weight, and the spread of its stays.
    """
    values = sessions[["stay_hours", "charging_hours", "energy_kwh", "by_the_clock"]].to_numpy(float)
    weights = sessions["weight"].to_numpy()
    # Roots keep the few longest stays from taking every type.
    features = np.sqrt(values[:, :3])
    features *= _IMPORTANCE / features.std(axis=0).clip(1e-3 * features.mean(axis=0))

    def entry(rows: np.ndarray) -> tuple[float, int, np.ndarray, int]:
        gain, ordered, cut = _best_split(features[rows], weights[rows])
        return -gain, int(rows.min()), rows[ordered], cut

    parts = [entry(np.arange(len(values)))]
    while len(parts) < most and parts[0][0] < 0:
        _, _, rows, cut = heapq.heappop(parts)
        for half in (rows[:cut], rows[cut:]):
            heapq.heappush(parts, entry(half))
    types = []
    for _, _, rows, _ in parts:
        means = np.average(values[rows], axis=0, weights=weights[rows])
        deviation = np.sqrt(np.average((values[rows, 0] / means[0] - 1) ** 2, weights=weights[rows]))
        types.append((*means, weights[rows].sum(), min(np.sqrt(3) * deviation, 1.0)))
    return np.array(sorted(types))


def _best_split(features: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, int]:
    """The variance that the best cut along one feature removes, the rows in that feature's order, and the cut."""
    order = np.argsort(features, axis=0, kind="stable").T
    below, count = np.cumsum(weights[order], axis=1), np.arange(1, len(weights) + 1)
    centred = (features - np.average(features, axis=0, weights=weights)) * weights[:, None]
    allowed = (count >= _SESSIONS_PER_TYPE) & (len(weights) - count >= _SESSIONS_PER_TYPE)
    balance = np.where(allowed, below * (below[:, -1:] - below) / below[:, -1:], np.inf)
    gains = (np.cumsum(centred[order], axis=1) ** 2).sum(axis=2) / balance
    feature, last = np.unravel_index(gains.argmax(), gains.shape)
    gain = float(gains[feature, last])
    return (gain if gain > 1e-9 else 0.0), order[feature], int(last) + 1
