"""Distances between stations, from a table or from positions."""

import math

import numpy as np

from evcs_gym.scenario.network import Scenario

EARTH_RADIUS_KM = 6371.0


class Distances:
    """The distances between a scenario's stations: those in its `distances_km`, and otherwise the straight line."""

    def __init__(self, scenario: Scenario) -> None:
        index = {name: i for i, name in enumerate(scenario.names)}
        self._points = _points_km(scenario)
        self._listed: list[dict[int, float]] = [{} for _ in index]
        for origin, row in scenario.distances_km.items():
            for destination, km in row.items():
                i, j = index[origin], index[destination]
                if i != j:
                    self._listed[i][j] = km
                    self._listed[j].setdefault(i, km)

    def between(self, i: int, j: int) -> float:
        """Return the kilometres from station i to station j, or 0 if the scenario does not say."""
        if j in self._listed[i]:
            return self._listed[i][j]
        return 0.0 if self._points is None else math.dist(self._points[i], self._points[j])

    def nearest(self, count: int, within_km: float | None = None) -> list[list[tuple[int, float]]]:
        """Return for each station up to `count` others as (index, km), nearest first.

        Stations at an unknown distance, or further away than `within_km`, are left out.
        """
        # A listed distance may push a station out of the nearest, so there must be enough others to take its place.
        straight_lines = self._nearest_in_a_straight_line(count + max(map(len, self._listed)))
        limit = math.inf if within_km is None else within_km
        result = []
        for i, (straight, listed) in enumerate(zip(straight_lines, self._listed, strict=True)):
            ranked = sorted((km, j) for j, km in (straight | listed).items() if j != i and km <= limit)
            result.append([(j, km) for km, j in ranked[:count]])
        return result

    def _nearest_in_a_straight_line(self, count: int) -> list[dict[int, float]]:
        """Return for each station the kilometres to itself and to the `count` nearest others, by their index."""
        if self._points is None:
            return [{} for _ in self._listed]
        from scipy.spatial import KDTree

        ranks = range(1, min(len(self._points), count + 1) + 1)
        distances, indices = KDTree(self._points).query(self._points, k=ranks)
        return [dict(zip(row, km, strict=True)) for row, km in zip(indices.tolist(), distances.tolist(), strict=True)]


def _points_km(scenario: Scenario) -> np.ndarray | None:
    """Return the stations' positions, if they have any, on the plane or on the globe in three dimensions."""
    stations = scenario.stations
    if stations[0].position_km is not None:
        return np.array([station.position_km for station in stations])
    if stations[0].latitude is None:
        return None
    lat, lon = np.radians(np.array([(station.latitude, station.longitude) for station in stations])).T
    return EARTH_RADIUS_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
