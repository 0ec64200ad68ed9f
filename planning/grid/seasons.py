"""The days that stand for the year: the other customers' load on them, and their prices."""

import numpy as np

from evcs_gym.data import Hourly

SEASONS = ("winter", "spring", "summer", "autumn")

# The figures are those of the "IEEE Reliability Test System" (1979). A day's hours are in per cent of its peak.
_WINTER = (67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63)
_SUMMER = (64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93, 87, 72)
# Autumn has the same day as spring.
_SPRING = (63, 62, 60, 58, 59, 65, 72, 85, 95, 99, 100, 99, 93, 92, 90, 88, 90, 92, 96, 98, 96, 90, 80, 70)
_SEASONS_PEAKS = np.array([[100], [80], [90], [80]])  # in per cent of the annual peak
LOAD_SHAPES = np.array([_WINTER, _SPRING, _SUMMER, _SPRING]) * _SEASONS_PEAKS / 1e4
"""Each season's heaviest day, as a share of the annual peak."""
HEAVIEST_DAY = LOAD_SHAPES.max(axis=0)
"""The highest load that each hour of the day has in any season."""

_SPRING_WEEKEND = (75, 73, 69, 66, 65, 65, 68, 74, 83, 89, 92, 94, 91, 90, 90, 86, 85, 88, 92, 100, 97, 95, 90, 85)
_LIGHTEST_WEEK = 69.5  # in per cent of the annual peak
_SUNDAY = 75  # in per cent of the week's peak
LIGHTEST_DAY = np.array(_SPRING_WEEKEND) * _LIGHTEST_WEEK * _SUNDAY / 1e6
"""The Sunday of the year's lightest week."""

_SEASON_OF_WEEK = np.repeat([0, 1, 2, 3, 0], [8, 9, 13, 13, 9])
DAYS = np.bincount(_SEASON_OF_WEEK) * 365 / 52
"""The days in each season."""


def seasonal_prices(prices: Hourly) -> tuple[np.ndarray, list[str]]:
    """Return each season's mean day, (4, 24), and the seasons that the table lacks, which get its overall mean."""
    season_of_day = _SEASON_OF_WEEK[np.minimum(prices.day_of_year // 7, 51)]
    mean_days, lacking = [], []
    for number, season in enumerate(SEASONS):
        days = prices.values[season_of_day == number]
        if not len(days):
            days = prices.values
            lacking.append(season)
        mean_days.append(days.mean(axis=0))
    return np.array(mean_days), lacking
