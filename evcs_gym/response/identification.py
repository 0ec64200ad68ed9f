"""Which changes of price can show their effect on demand, and why some cannot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evcs_gym.response.panel import WEEK, Panel
from evcs_gym.response.regression import FixedEffects, group_numbers, informative_rows
from evcs_gym.response.results import Reason

PERIODS = {"date": 24, "week": WEEK, "four-week": 4 * WEEK}
"""Hours in each kind of period that can have an effect of its own or be a cluster."""

ABSORBED_SHARE = 0.1
"""Effects that leave less than this share of the variation in prices give way to those of a longer period."""

_LEAST_VARIANCE = 1e-4  # of the log price: changes of about 1%
_TIME_OF_USE_SHARE = 0.02  # the least share of that variance that the hour of the week must leave
_NOISE_SHARE = 0.05  # the largest share of it that may be error
_FEWEST_ROWS = 30

# Prices count as lasting, persistent, repeating or following demand above these correlations.
_LASTING = 0.5  # of a price with that of a week later
_PERSISTENT = 0.3  # of a price with that of a day later
_REPEATING = 0.7  # of one day's pattern of prices with the next day's
_FEEDBACK = 0.1  # of a price with the occupancy before it


class CannotTellError(Exception):
    """The data do not show the elasticity. The estimate reports this as its result."""

    def __init__(self, reason: Reason, why: str) -> None:
        super().__init__(why)
        self.reason = reason


@dataclass(frozen=True, eq=False)
class Comparison:
    """The rows and effects of a regression, and the changes in its regressor that these effects leave to learn from."""

    panel: Panel
    period: str
    """A key of `PERIODS`."""
    effects: FixedEffects
    weights: np.ndarray
    """The demand that the effects alone predict."""
    variation: np.ndarray
    """What the effects leave of the regressor."""

    @property
    def variance(self) -> float:
        """The weighted variance of what is left of the regressor."""
        return float(np.average(self.variation**2, weights=self.weights))

    @cached_property
    def lasting(self) -> bool:
        """Whether prices stay changed for weeks, so that there are few changes to learn from."""
        return self.autocorrelation(self.variation, WEEK) > _LASTING

    @cached_property
    def persistent(self) -> bool:
        """Whether prices stay changed for days, so that days are not independent trials."""
        return self.lasting or self.autocorrelation(self.variation, 24) > _PERSISTENT

    def autocorrelation(self, values: np.ndarray, hours: int) -> float:
        """Return the correlation of values whose mean is zero with the same station's some hours later."""
        later = self.panel.later(values, hours)
        known = np.isfinite(later)
        return _correlation(values[known], later[known], self.weights[known])


def compare(panel: Panel, regressor: np.ndarray, period: str) -> Comparison:
    """Remove from a regressor the effects of each station's hour of the week and of each period.

    Raises:
        CannotTellError: If hardly any rows are left.
    """
    rows = informative_rows(panel.demand, panel.station_hour, panel.period(PERIODS[period]))
    if len(rows) < _FEWEST_ROWS:
        raise CannotTellError("too-little-data", "too few hours of the week recur with a known price and some demand")
    panel = panel.rows(rows)
    effects = FixedEffects(panel.station_hour, panel.period(PERIODS[period]))
    weights = effects.fitted(panel.demand, panel.exposure)
    return Comparison(panel, period, effects, weights, effects.residuals(regressor[rows], weights))


def finest_comparison(panel: Panel) -> Comparison:
    """Compare prices within dates or, if all stations change their price together from day to day, within weeks.

    Raises:
        CannotTellError: If prices vary only in ways that cannot be told from demand's own pattern.
    """
    log_price = np.log(panel.price)
    weights = panel.exposure * _group_means(panel.demand / panel.exposure, panel.exposure, panel.station_hour)
    if not weights.any():
        raise CannotTellError("too-little-data", "there is no demand at a known price")
    overall = _variance_within(log_price, weights, panel.station)
    beyond_hour = _variance_within(log_price, weights, panel.station_hour)
    if overall < _LEAST_VARIANCE:
        raise CannotTellError("constant-prices", "no station's price ever changed")
    if np.ptp(panel.hour) < 1.5 * WEEK:
        raise CannotTellError("too-little-data", "the data cover less than two weeks")
    if beyond_hour < _TIME_OF_USE_SHARE * overall:
        raise CannotTellError(
            "time-of-use", "prices vary only with the hour of the week, and so does demand at any price"
        )
    if panel.price_noise > _NOISE_SHARE * beyond_hour:
        raise _noisy_prices()
    for period in PERIODS:
        try:
            comparison = compare(panel, log_price, period)
        except CannotTellError:
            if period != "date":  # one station with a row a day has nothing to compare within a date
                raise
            continue
        if keeps_variation(comparison, np.log(comparison.panel.price)):
            return comparison
    raise _single_change()


def check_comparison(comparison: Comparison) -> None:
    """Check that the changes of price that are left could have been an experiment.

    Raises:
        CannotTellError: If they respond to demand, are mostly error, only revise a time-of-use tariff, or last with no
            station to compare.
    """
    panel, weights = comparison.panel, comparison.weights
    known = np.isfinite(panel.occupancy)
    if known.any():
        usual = _group_means(np.nan_to_num(panel.occupancy), known, panel.station_hour)
        occupancy = np.where(known, panel.occupancy, usual)
        feedback = _correlation(comparison.variation, comparison.effects.residuals(occupancy, weights), weights)
        independent_rows = weights.sum() ** 2 / np.square(weights).sum()
        if feedback > max(_FEEDBACK, 3 / np.sqrt(independent_rows)):
            raise CannotTellError("prices-follow-demand", "prices were higher when a station was busier than usual")
    if panel.price_noise > _NOISE_SHARE * comparison.variance:
        raise _noisy_prices()
    if _only_revises_bands(comparison):
        raise CannotTellError(
            "time-of-use",
            "prices follow the hour of the day, and their other changes only revise which hours are dear, which "
            "operators do in response to demand",
        )
    if (comparison.lasting or _changes_in_few_periods(comparison)) and not has_control_stations(comparison):
        raise _single_change()


def _changes_in_few_periods(comparison: Comparison) -> bool:
    """Return whether, in effect, fewer than three weeks or longer periods hold all the changes of price."""
    if comparison.period == "date":
        return False
    periods = group_numbers(comparison.panel.period(PERIODS[comparison.period]))
    information = np.bincount(periods, comparison.weights * comparison.variation**2)
    return bool(information.sum() ** 2 < 3 * np.square(information).sum())


def keeps_variation(comparison: Comparison, regressor: np.ndarray) -> bool:
    """Return whether the effects of periods leave a fair share of the variation in a regressor."""
    before = _variance_within(regressor, comparison.weights, comparison.effects.first)
    return comparison.variance > ABSORBED_SHARE * before


def has_control_stations(comparison: Comparison) -> bool:
    """Return whether stations differ, within the same hour, in how their prices changed."""
    panel = comparison.panel
    between_stations = FixedEffects(panel.station_hour, panel.hour).residuals(comparison.variation, comparison.weights)
    variance = np.average(between_stations**2, weights=comparison.weights)
    return bool(variance > max(0.5 * comparison.variance, 1e-9))


def _only_revises_bands(comparison: Comparison) -> bool:
    """Return whether prices repeat a daily pattern, and what is left of them are lasting changes to that pattern."""
    panel, weights = comparison.panel, comparison.weights
    if not comparison.persistent:
        return False
    station_day = panel.station_day
    pattern = np.log(panel.price) - _group_means(np.log(panel.price), weights, station_day)
    within_days = _variance_within(comparison.variation, weights, station_day) > comparison.variance / 2
    return within_days and comparison.autocorrelation(pattern, 24) > _REPEATING


def _single_change() -> CannotTellError:
    return CannotTellError(
        "single-change",
        "prices changed only once or seldom, with no station to compare, so the change cannot be told from the season "
        "or from growth",
    )


def _noisy_prices() -> CannotTellError:
    return CannotTellError(
        "prices-differ-by-driver",
        "sessions at one station and time paid different prices, as with memberships, fixed fees or prices by "
        "occupancy, so the posted price is unknown; a table of tariffs would show it",
    )


def _group_means(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return, for each row, the weighted mean of its group."""
    return (np.bincount(groups, weights * values) / np.maximum(np.bincount(groups, weights), 1e-300))[groups]


def _variance_within(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> float:
    return float(np.average((values - _group_means(values, weights, groups)) ** 2, weights=weights))


def _correlation(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted correlation of two arrays whose means are zero."""
    return float(weights @ (first * second) / max(np.sqrt((weights @ first**2) * (weights @ second**2)), 1e-300))
