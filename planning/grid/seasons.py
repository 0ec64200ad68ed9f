"""The days that stand for the year: the other customers' load on them, and their prices."""

import numpy as np

from evcs_gym.data import Hourly

SEASONS = ("winter", "spring", "summer", "autumn")

# "IEEE Reliability Test System" (1979), in per cent: a weekday's hours, and each season's highest week.
_WINTER = (67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63)
_SUMMER = (64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93, 87, 72)
_BETWEEN = (63, 62, 60, 58, 59, 65, 72, 85, 95, 99, 100, 99, 93, 92, 90, 88, 90, 92, 96, 98, 96, 90, 80, 70)
LOAD_SHAPES = np.array([_WINTER, _BETWEEN, _SUMMER, _BETWEEN]) * np.array([[100], [80], [90], [80]]) / 1e4
"""Each season's heaviest day, as a share of the annual peak."""
HEAVIEST_DAY = LOAD_SHAPES.max(axis=0)
"""The highest load that each hour of the day has in any season."""

_SPRING_WEEKEND = (75, 73, 69, 66, 65, 65, 68, 74, 83, 89, 92, 94, 91, 90, 90, 86, 85, 88, 92, 100, 97, 95, 90, 85)
LIGHTEST_DAY = np.array(_SPRING_WEEKEND) * 69.5 * 75 / 1e6
"""The Sunday of the year's lightest week."""

_SEASON_OF_WEEK = np.repeat([0, 1, 2, 3, 0], [8, 9, 13, 13, 9])
DAYS = np.bincount(_SEASON_OF_WEEK) * 365 / 52
"""The days in each season."""


def seasonal_prices(prices: Hourly) -> tuple[np.ndarray, list[str]]:
    """Return each season's mean day, (4, 24), and the seasons that the table lacks, which get its overall mean."""
    season = _SEASON_OF_WEEK[np.minimum(prices.day_of_year // 7, 51)]
    days = [prices.values[season == k] if (season == k).any() else prices.values for k in range(4)]
    return np.array([values.mean(axis=0) for values in days]), [SEASONS[k] for k in range(4) if k not in season]
