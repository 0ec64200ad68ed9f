"""Summarising a station's sessions as a few types for each part of the day."""

import heapq
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.stations import rounded

_SESSIONS_PER_GROUP, _SESSIONS_PER_TYPE = 15, 4  # at least, so that no type is one driver's session
_GROUP_BYTES, _TYPE_BYTES, _TYPES_PER_GROUP = 170, 36, 10  # in the scenario file
_BORROWED_DETAIL = 0.2  # a borrowed session weighs almost nothing, but counts this much toward the numbers above


def session_groups(sessions: pd.DataFrame, budget_bytes: float) -> list[dict[str, Any]]:
    """The `sessions` of a Station, in about `budget_bytes` of TOML at most.

    `sessions` has each one's `weight`, `hour` of arrival, `weekend`, `stay_hours`, `charging_hours` and `energy_kwh`.
    Every type keeps the means of the sessions in it, so the station's mean stay and energy are the log's in each group.
    """
    sessions = sessions.assign(detail=sessions["weight"].clip(lower=_BORROWED_DETAIL))
    kinds = {"weekdays": sessions[~sessions["weekend"]], "weekends": sessions[sessions["weekend"]]}
    if min(rows["detail"].sum() for rows in kinds.values()) < _SESSIONS_PER_GROUP:
        kinds = {"all": sessions}
    most_groups = budget_bytes / (_GROUP_BYTES + _TYPES_PER_GROUP * _TYPE_BYTES)
    least = max(_SESSIONS_PER_GROUP, sessions["detail"].sum() / most_groups)
    bands = [(days, rows, band) for days, rows in kinds.items() for band in _bands(rows, least)]
    most_types = int((budget_bytes / len(bands) - _GROUP_BYTES) / _TYPE_BYTES)
    groups = []
    for days, rows, (first, length) in bands:
        hours = {"hours": (first, (first + length - 1) % 24 + 1)} if length < 24 else {}
        groups.append({"days": days} | hours | _types(rows[(rows["hour"] - first) % 24 < length], most_types))
    return groups


def _bands(sessions: pd.DataFrame, least: float) -> list[tuple[int, int]]:
    """The first hour and the length of stretches of the day with enough sessions each, from its quietest hour on."""
    by_hour = np.bincount(sessions["hour"], sessions["detail"], 24)
    start = int(np.argmin(by_hour + np.roll(by_hour, 1) + np.roll(by_hour, -1)))
    by_hour, edges = np.roll(by_hour, -start), [0]
    for hour in range(1, 24):
        if by_hour[edges[-1] : hour].sum() >= least and by_hour[hour:].sum() >= least / 2:
            edges.append(hour)
    return [((start + first) % 24, until - first) for first, until in zip(edges, [*edges[1:], 24], strict=True)]


def _types(sessions: pd.DataFrame, most: int) -> dict[str, list[float]]:
    """Split the sessions in two again and again, each time where that removes the most variance."""
    values = sessions[["stay_hours", "charging_hours", "energy_kwh"]].to_numpy()
    weights, detail = sessions["weight"].to_numpy(), sessions["detail"].to_numpy()
    # Roots keep the few longest stays from taking every type. The stay counts double, as it decides who finds room.
    features = np.sqrt(values)
    features *= (2, 1, 1) / features.std(axis=0).clip(1e-3 * features.mean(axis=0))

    def entry(rows: np.ndarray) -> tuple[float, int, np.ndarray, int]:
        gain, ordered, cut = _best_split(features[rows], weights[rows], detail[rows])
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
    stay, charging, energy, weight, spread = np.array(sorted(types)).T
    lengths = {"stay_hours": rounded(stay, 3), "charging_hours": rounded(np.minimum(charging, stay), 3)}
    return lengths | {
        "energy_kwh": rounded(energy, 3),
        "weights": rounded(weight, 3),
        "spread": spread.round(2).tolist(),
    }


def _best_split(features: np.ndarray, weights: np.ndarray, detail: np.ndarray) -> tuple[float, np.ndarray, int]:
    """The variance that the best cut along one feature removes, the rows in that feature's order, and the cut."""
    order = np.argsort(features, axis=0, kind="stable").T
    below, count = np.cumsum(weights[order], axis=1), np.cumsum(detail[order], axis=1)
    centred = (features - np.average(features, axis=0, weights=weights)) * weights[:, None]
    allowed = (count >= _SESSIONS_PER_TYPE) & (count[:, -1:] - count >= _SESSIONS_PER_TYPE)
    balance = np.where(allowed, below * (below[:, -1:] - below) / below[:, -1:], np.inf)
    gains = (np.cumsum(centred[order], axis=1) ** 2).sum(axis=2) / balance
    feature, last = np.unravel_index(gains.argmax(), gains.shape)
    gain = float(gains[feature, last])
    return (gain if gain > 1e-9 else 0.0), order[feature], int(last) + 1
