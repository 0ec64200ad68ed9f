"""Distances between stations, from a table or from positions."""

import math

import numpy as np

from evcs_gym.scenario.network import Scenario

EARTH_RADIUS_KM = 6371.0


def points_km(scenario: Scenario) -> np.ndarray | None:
    """Positions in which straight lines are distances: on the plane, or on the globe in three dimensions."""
    stations = scenario.stations
    if stations[0].position_km:
        return np.array([s.position_km for s in stations])
    if stations[0].latitude is None:
        return None
    lat, lon = np.radians(np.array([(s.latitude, s.longitude) for s in stations])).T
    return EARTH_RADIUS_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


class Distances:
    """The scenario's table where it lists a pair, the straight line otherwise."""

    def __init__(self, scenario: Scenario) -> None:
        index = {name: i for i, name in enumerate(scenario.names)}
        self._points = points_km(scenario)
        self._table: list[dict[int, float]] = [{} for _ in index]
        for origin, row in scenario.distances_km.items():
            for destination, km in row.items():
                i, j = index[origin], index[destination]
                if i != j:
                    self._table[i][j] = km
                    self._table[j].setdefault(i, km)

    def between(self, i: int, j: int) -> float:
        """Kilometres from station i to station j; 0 if the scenario does not say."""
        if j in self._table[i]:
            return self._table[i][j]
        return 0.0 if self._points is None else math.dist(self._points[i], self._points[j])

    def nearest(self, count: int, within_km: float | None = None) -> list[list[tuple[int, float]]]:
        """For each station up to `count` others as (index, km), nearest first. Unknown distances are left out."""
        rows = [dict(row) for row in self._table]
        if self._points is not None:
            from scipy.spatial import KDTree

            wanted = min(len(rows), count + 1 + max(map(len, rows)))
            km, found = KDTree(self._points).query(self._points, k=range(1, wanted + 1))
            for i, row in enumerate(rows):
                rows[i] = dict(zip(found[i].tolist(), km[i].tolist(), strict=True)) | row
                rows[i].pop(i, None)
        limit = within_km or math.inf
        ranked = (sorted(row.items(), key=lambda pair: (pair[1], pair[0]))[:count] for row in rows)
        return [[pair for pair in row if pair[1] <= limit] for row in ranked]
