"""The price elasticity of demand, from a charging log or from hourly counts or load."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evcs_gym.data.logs.charging_log import ChargingLog, read_log
from evcs_gym.errors import InputError, option
from evcs_gym.response import identification, reading
from evcs_gym.response.identification import PERIODS, CannotTellError, Comparison
from evcs_gym.response.panel import WEEK, Panel, session_panel
from evcs_gym.response.regression import FixedEffects, PoissonFit, critical_value, fit_poisson, informative_rows
from evcs_gym.response.results import Interval, PriceResponse
from evcs_gym.response.revealed_prices import revealed_tariffs
from evcs_gym.tables.reader import Hints, Source, share_sheet

_WIDEST = 0.5  # an interval wider than ± this says less than the published evidence does
_FEWEST_DEGREES = 3  # of freedom, for an interval
_PLACEBO_CONFIDENCE = 0.99
_HARMLESS_PLACEBO = 0.1
_MOST_REWEIGHTINGS = 5
_STEP_WINDOW = 4 * WEEK  # on each side of the end of free charging
_LARGE_SHARE = 0.2  # of drivers who are blocked or not counted; above it, a note says what bias may remain
_FEWEST_WEIGHTED_SESSIONS = 10_000  # in a smaller log, the weights would add more noise than they remove bias


class _Error(NamedTuple):
    """A coefficient's standard error under one way of clustering the rows."""

    standard_error: float
    freedom: float
    clusters: str

    def half_width(self, confidence: float) -> float:
        return critical_value(self.freedom, confidence) * self.standard_error


def estimate_elasticity(
    log: ChargingLog,
    capacities: Mapping[str, int] | None = None,
    tariffs: Source | Sequence[Source] | None = None,
    *,
    hints: Hints | None = None,
) -> PriceResponse:
    """Estimate the price elasticity of arrivals from a charging log.

    Arrivals are regressed on the logarithm of the price, with an effect for each station's hour of the week and for
    each date. Drivers who found a station full are not in the log, so only the time with room counts. In a log of at
    least 10,000 sessions, that time is weighted to stand for the time without room too.

    Args:
        log: The sessions. Their prices are used unless `tariffs` is given.
        capacities: The vehicles that each station can hold, charging or waiting. By default, the most seen at once.
        tariffs: A table of prices by time and, optionally, station. The prices of several tables are added up.
        hints: What the tariff tables leave open, such as the time zone.

    Returns:
        The elasticity and its 95% interval, or the reason why the log cannot tell.

    Raises:
        InputError: If a tariff table cannot be read, or matches none of the log's stations or dates.

    Example:
        >>> import pandas as pd
        >>> from evcs_gym.data import read_log
        >>> starts = pd.date_range("2024-01-01", periods=500, freq="100min")
        >>> log = read_log(pd.DataFrame({"start": starts, "minutes": 45, "price": 0.3}))
        >>> estimate_elasticity(log).reason
        'constant-prices'
    """
    if tariffs is None:
        by_station, noise = revealed_tariffs(log.sessions)
        notes: list[str] = []
    else:
        hints = hints or Hints()
        if log.timezone:
            hints = replace(hints, timezone=log.timezone)
        by_station, notes = reading.read_tariffs(tariffs, sorted(log.sessions["station"].unique()), hints)
        if log.timezone is None and log.units.get("start", "").startswith("UTC"):
            warnings.warn(
                f"{log.source}: its times are in UTC, so the tariffs' were taken to be too; if those are local, "
                f"read the log with {option('timezone')}",
                stacklevel=2,
            )
        noise = 0.0
    if not by_station:
        return _refusal(CannotTellError("no-prices", "the log has no price or cost, and no tariffs were given"))
    weighted = len(log.sessions) >= _FEWEST_WEIGHTED_SESSIONS
    panel = replace(session_panel(log.sessions, capacities or {}, by_station, weighted=weighted), price_noise=noise)
    if tariffs is not None and not len(panel):
        raise InputError(f"the tariffs cover none of the dates of {log.source}; give those that were in force then")
    response = estimate_panel(panel)
    if response.reason is None:
        notes += _notes_on_bias(log, panel, weighted=weighted, prices_from_log=tariffs is None)
    return replace(response, notes=tuple(notes))


def _notes_on_bias(log: ChargingLog, panel: Panel, *, weighted: bool, prices_from_log: bool) -> list[str]:
    """Say what may make a log's estimate too low. Both causes matter only if demand varies much between days."""
    notes = []
    if panel.blocked_share > _LARGE_SHARE:
        bias = "If demand also varies much between days, the estimate may be up to a tenth too low."
        if weighted:
            bias = "The estimate allows for that, but may still be a few per cent too low."
        notes.append(f"The stations were often full: about {panel.blocked_share:.0%} of drivers found no room. {bias}")
    if prices_from_log and (uncounted := 1 - panel.sessions / log.sessions["price"].count()) > _LARGE_SHARE:
        notes.append(
            f"{uncounted:.0%} of the sessions served only to show the price, which can make the estimate a few per "
            f"cent too low. To count them too, give the posted prices with {option('tariffs')}."
        )
    return notes


def estimate_response(
    table: Source,
    tariffs: Source | Sequence[Source] | None = None,
    *,
    hints: Hints | None = None,
    hours: tuple[int, int] | None = None,
) -> PriceResponse:
    """Estimate the price elasticity from a table of counts or load by time, or from a charging log.

    Args:
        table: A time, the demand, a price or discount, and optionally a station; or a time and one column of demand
            for each station; or a charging log.
        tariffs: The prices, if `table` has none. The prices of several tables are added up.
        hints: What the tables leave open. The column roles are `time`, `station`, `demand`, `price`, `discount`,
            `exposure`, `available` and `holiday`.
        hours: The first and last local hour of the day to use, for a table of counts or load. By default, all.

    Returns:
        The elasticity and its 95% interval, or the reason why the data cannot tell.

    Raises:
        InputError: If a table cannot be read or is ambiguous.

    Example:
        >>> import numpy as np, pandas as pd
        >>> random = np.random.default_rng(0)
        >>> price = random.choice([0.3, 0.5], 2000)
        >>> time = pd.date_range("2024-01-01", periods=2000, freq="h")
        >>> table = pd.DataFrame({"time": time, "price": price, "sessions": random.poisson(20 * price**-0.6)})
        >>> round(estimate_response(table).elasticity, 1)
        0.6
    """
    hints, tariff_hints = share_sheet(hints or Hints(), table, tariffs)
    tariff_hints = tariff_hints.for_second_table()
    if reading.lists_sessions(table, hints):
        if hours:
            raise InputError(f"{option('hours')} applies to counts or load, but this is a charging log; leave it out")
        log = read_log(table, hints)
        response = estimate_elasticity(log, tariffs=tariffs, hints=tariff_hints)
        return replace(response, notes=(*log.notes, *response.notes))
    panel, notes = reading.read_panel(table, tariffs, hints, tariff_hints)
    if hours:
        if not all(0 <= hour <= 23 for hour in hours):
            raise InputError(f"{option('hours')} takes two hours from 0 to 23, not {hours[0]} and {hours[1]}")
        panel = panel.rows((panel.hour - hours[0]) % 24 <= (hours[1] - hours[0]) % 24)
    return replace(estimate_panel(panel), notes=tuple(notes))


def estimate_panel(panel: Panel) -> PriceResponse:
    """Estimate the elasticity from the rows with a positive price, and the share lost from any free ones."""
    share_lost, on_share_lost = _free_to_paid(panel)
    try:
        if len(panel) and not panel.price.any():
            raise CannotTellError("constant-prices", "charging was always free")
        response = _elasticity(panel.rows(panel.price > 0))
    except CannotTellError as refusal:
        no_percentage = CannotTellError("free-to-paid", "a step from free to paid is no percentage change of price")
        response = _refusal(no_percentage if share_lost else refusal)
    return replace(response, share_lost=share_lost, explanation=response.explanation + on_share_lost)


def _refusal(refusal: CannotTellError) -> PriceResponse:
    return PriceResponse(f"The data cannot tell the elasticity ({refusal.reason}): {refusal}.", refusal.reason)


def _elasticity(panel: Panel) -> PriceResponse:
    """Estimate the elasticity from rows with positive prices, or raise CannotTellError."""
    if not len(panel):
        raise CannotTellError("too-little-data", "no hour has both a known price and a known demand")
    comparison = identification.finest_comparison(panel)
    identification.check_comparison(comparison)
    panel = comparison.panel
    log_price = np.log(panel.price)
    fit = _fit(panel, -log_price[None], comparison.effects)
    elasticity, clusters = _interval(fit, _errors(fit, panel, comparison.period, persistent=comparison.persistent))
    placebo = _placebo(comparison, elasticity.estimate)
    if elasticity.high < 0:
        raise CannotTellError("prices-follow-demand", "demand was higher when prices were, so it must have set them")
    if (width := elasticity.high - elasticity.estimate) > _WIDEST:
        raise CannotTellError("too-little-data", f"the changes of price leave it uncertain by ±{width:.2f}")
    explanation = f"A price 1% higher loses {elasticity.estimate:.2f}% of demand: the elasticity is {elasticity}."
    if comparison.lasting:
        explanation += " This assumes that stations whose prices changed would otherwise have followed the others."
    period = "four-week period" if comparison.period == "four-week" else comparison.period
    return PriceResponse(
        explanation,
        elasticity=elasticity.estimate,
        low=elasticity.low,
        high=elasticity.high,
        standard_error=elasticity.standard_error,
        reference_price=_reference_price(comparison),
        placebo=placebo,
        observations=len(panel),
        method=f"Poisson regression with effects for each station's hour of the week and for each {period}; "
        f"errors clustered by {clusters}.",
    )


def _reference_price(comparison: Comparison) -> float:
    """Return the geometric mean of the prices, with each station's hour of the week weighted by what it tells."""
    panel, station_hour = comparison.panel, comparison.effects.first
    information = np.bincount(station_hour, comparison.weights * comparison.variation**2)[station_hour]
    shares = panel.exposure / np.bincount(station_hour, panel.exposure)[station_hour]
    return float(np.exp(np.average(np.log(panel.price), weights=information * shares)))


def _fit(panel: Panel, regressors: np.ndarray, effects: FixedEffects, guess: float | None = None) -> PoissonFit:
    """Fit the regression. `guess` is an earlier estimate of the first coefficient, which saves passes over a log.

    The likelihood compares the weeks of each station-hour in pairs, and divides by their total exposure. In a log that
    total depends on the arrivals, because they fill the station, and this overstates the elasticity by up to 15% in a
    short log of busy stations. Weighting each station-hour by the same total undoes the division. The total depends
    on the coefficient, so the two are found in turn.

    Raises:
        CannotTellError: If the data do not determine the coefficients.
    """

    def fit_with(weights: np.ndarray | float) -> PoissonFit:
        fit = fit_poisson(panel.demand, panel.exposure, regressors, effects, weights)
        if fit is None:
            raise CannotTellError("too-little-data", "the regression has no finite solution")
        return fit

    if not panel.from_sessions:
        return fit_with(1.0)
    station_rows = np.bincount(panel.station).clip(1)

    def station_means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(panel.station, values) / station_rows)[panel.station]

    centred = regressors[0] - station_means(regressors[0])

    def weights_at(coefficient: float) -> np.ndarray:
        totals = np.bincount(effects.first, panel.exposure * np.exp((coefficient * centred).clip(-20, 20)))
        return totals[effects.first] / station_means(totals[effects.first])

    if guess is not None:
        return fit_with(weights_at(guess))
    fit = fit_with(1.0)
    for _ in range(_MOST_REWEIGHTINGS):
        previous = fit.coefficients[0]
        fit = fit_with(weights_at(previous))
        if abs(fit.coefficients[0] - previous) < fit.poisson_error() / 3:
            break
    return fit


def _errors(fit: PoissonFit, panel: Panel, period: str, *, persistent: bool) -> list[_Error]:
    """Return the last coefficient's errors by date and, for persistent prices, by longer periods and by station.

    Raises:
        CannotTellError: If no way of clustering leaves enough degrees of freedom.
    """
    last = len(fit.coefficients) - 1
    clusterings = {"date": panel.period(PERIODS["date"])}
    if persistent:
        clusterings |= {"week": panel.period(WEEK), "four weeks": panel.period(4 * WEEK), "station": panel.station}
    # Unless stations are compared within dates, the effects of weekdays and periods take up some of the days' errors.
    absorbed = 1 if period == "date" else 6 + len(np.unique(panel.period(PERIODS[period])))
    errors = []
    for name, clusters in clusterings.items():
        error, freedom = fit.clustered_error(clusters, last, absorbed if name == "date" else 1)
        if panel.counted:  # few clusters can by chance show less noise than arrivals must have
            error = max(error, fit.poisson_error(last))
        if freedom >= _FEWEST_DEGREES:
            errors.append(_Error(error, freedom, name))
    if not errors:
        raise CannotTellError("too-little-data", "prices differed on too few days")
    return errors


def _interval(fit: PoissonFit, errors: list[_Error], confidence: float = 0.95) -> tuple[Interval, str]:
    """Return the widest interval of the last coefficient that any of the errors gives, and that error's clusters."""
    widest = max(errors, key=lambda error: error.half_width(confidence))
    estimate = float(fit.coefficients[-1])
    width = widest.half_width(confidence)
    return Interval(estimate, estimate - width, estimate + width, widest.standard_error), widest.clusters


def _placebo(comparison: Comparison, elasticity: float) -> Interval | None:
    """Add a later price to the regression. It cannot have caused today's demand, so an effect shows a common cause.

    Returns:
        The apparent elasticity to the later price, or None if there are too few data for it.

    Raises:
        CannotTellError: If that elasticity is both large and significant.
    """
    panel = comparison.panel
    lead, when = (4 * WEEK, "four weeks later") if comparison.lasting else (24, "of the next day")
    later = panel.later(panel.price, lead)
    rows = np.flatnonzero(np.isfinite(later))
    periods = panel.period(PERIODS[comparison.period])
    rows = rows[informative_rows(panel.demand[rows], panel.station_hour[rows], periods[rows])]
    if not len(rows):
        return None
    panel = panel.rows(rows)
    effects = FixedEffects(panel.station_hour, periods[rows])
    try:
        fit = _fit(panel, -np.log([panel.price, later[rows]]), effects, elasticity)
        errors = _errors(fit, panel, comparison.period, persistent=comparison.persistent)
    except CannotTellError:
        return None
    placebo, _ = _interval(fit, errors)
    strict, _ = _interval(fit, errors, _PLACEBO_CONFIDENCE)
    if not strict.low <= 0 <= strict.high and abs(placebo.estimate) > _HARMLESS_PLACEBO:
        raise CannotTellError(
            "placebo-failed",
            f"demand also seems to respond to the price {when}, by {placebo}, so something else moves both",
        )
    return placebo


def _free_to_paid(panel: Panel) -> tuple[Interval | None, str]:
    """Return the share of demand lost when charging stopped being free, and a sentence about it, if the data tell."""
    paid = panel.price > 0
    steps = np.flatnonzero((paid[1:] != paid[:-1]) & (panel.station[1:] == panel.station[:-1])) + 1
    if not len(steps):
        return None, ""
    try:
        comparison = identification.compare(panel, paid.astype(float), "date")
        varies_within_dates = identification.keeps_variation(comparison, comparison.panel.price > 0)
        if varies_within_dates and identification.has_control_stations(comparison):
            fall = _fall_when_paid(comparison.panel, comparison.effects, persistent=comparison.persistent)
            basis = "compared with stations that did not change then"
        else:
            fall = _fall_around(panel, panel.hour[steps])
            basis = "comparing the four weeks on each side, so whatever else changed then is included"
    except CannotTellError:
        return None, ""
    lost, low, high = (float(-np.expm1(-value)) for value in (fall.estimate, fall.low, fall.high))
    sentence = f" Ending free charging lost {lost:.0%} of demand (95% interval {low:.0%} to {high:.0%}), {basis}."
    return Interval(lost, low, high, fall.standard_error * (1 - lost)), sentence


def _fall_around(panel: Panel, steps: np.ndarray) -> Interval:
    """Compare the weeks before and after the hours of the steps, with no effects for dates."""
    panel = panel.rows((panel.hour >= steps.min() - _STEP_WINDOW) & (panel.hour < steps.max() + _STEP_WINDOW))
    panel = panel.rows(informative_rows(panel.demand, panel.station_hour, np.zeros(len(panel), int)))
    if not len(panel):
        raise CannotTellError("too-little-data", "no hour of the week recurs around the step")
    return _fall_when_paid(panel, FixedEffects(panel.station_hour, np.zeros(len(panel), int)), persistent=True)


def _fall_when_paid(panel: Panel, effects: FixedEffects, *, persistent: bool) -> Interval:
    """Return by how much the logarithm of demand is lower when charging is not free."""
    fit = _fit(panel, -(panel.price > 0).astype(float)[None], effects)
    return _interval(fit, _errors(fit, panel, "date", persistent=persistent))[0]
