"""Fitting the model that is priced, and keeping the last weeks of the log back to test on."""

import datetime
import math
import warnings
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from agents.pricing.options import PriceOptions
from evcs_gym.data import DAY, ChargingLog, Fit, FitOptions, Period, Validation, fit_scenario, validate
from evcs_gym.errors import InputError, option
from evcs_gym.scenario import WEEKDAYS, Scenario
from evcs_gym.simulator import Replay

_ASSUMED_PRICE = 0.30  # a kWh
_ASSUMED_ENERGY_SHARE = 0.4  # of today's revenue
_LEAST_ELASTICITY = 0.01
_RECENT_SESSIONS = 1000  # these tell whether the log has prices
_USUAL_WEEKS = 4  # are held back, and more until they hold enough sessions
_ENOUGH_SESSIONS = 100
_STRAY_GAP_DAYS = 28  # a small share of the sessions that follows such a gap is left out
_STRAY_SHARE = 0.02
_LARGE_CHANGE = 0.25  # of demand, between the fitted weeks and the held-back ones


@dataclass(frozen=True, eq=False)
class Model:
    """The model of a network that its prices are worked out on, and how far it can be trusted.

    It is the `model` of a `Pricing`.

    Attributes:
        scenario: The fitted network with the operator's prices, costs and rules.
        fit: The fit. Its `validation` compares the model with the days that it was fitted to.
        held_back: The days that are replayed. They follow the fitted days, unless the log is shorter than two weeks.
        replay: The sessions of those days.
        forecast: The model against those days.
        assumptions: A sentence for each thing that neither the log nor the caller told.
        warnings: A sentence for each reason to doubt the result.
        notes: Remarks on how the log was read and fitted.

    Example:
        >>> import pandas as pd
        >>> from evcs_gym.data import read_log
        >>> starts = pd.date_range("2024-01-01 08:00", periods=200, freq="5h")
        >>> rows = pd.DataFrame({"station": "a", "start": starts, "end": starts + pd.Timedelta("1h"), "kwh": 9.0})
        >>> model = build_model(read_log(rows), PriceOptions(), seed=0)  # the first step of price_network
        >>> model.held_back.days, model.assumptions[0][:21]
        (7, 'The log has no prices')
    """

    scenario: Scenario
    fit: Fit
    held_back: Period
    replay: Replay
    forecast: Validation
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return a summary in plain types, fit for JSON."""
        keys = ("from", "until", "occupancy_error", "load_error", "sessions_per_day", "kwh_per_day")
        checks = {"fitted": self.fit.validation.to_dict(), "held_back": self.forecast.to_dict()}
        summary: dict[str, Any] = {name: {key: check[key] for key in keys} for name, check in checks.items()}
        summary["elasticity"] = None
        if self.fit.elasticity:
            low, middle, high = self.scenario.elasticity_cases.values()
            used = {"estimate": middle, "low": low, "high": high, "source": elasticity_source(self)}
            summary["elasticity"] = asdict(self.fit.elasticity) | used
        return summary | {name: list(getattr(self, name)) for name in ("assumptions", "warnings", "notes")}


def elasticity_source(model: Model) -> Literal["estimated", "assumed"]:
    """Say where the priced elasticity comes from. The log's estimate is not used if the given range excludes it."""
    fitted = model.fit.elasticity
    if fitted and math.isclose(model.scenario.mean_elasticity, fitted.estimate, abs_tol=1.01 * _LEAST_ELASTICITY):
        return fitted.source
    return "assumed"


def build_model(log: ChargingLog, options: PriceOptions, seed: int) -> Model:
    """Fit the observed model to the days before the held-back weeks, and add what the operator has told."""
    held_back, is_apart, doubts = _held_back_weeks(log.sessions, options)
    until = held_back.first if is_apart else options.until
    price, on_price = _todays_price(log.sessions, Period.of(log.sessions, options.first, until), options)
    fit = fit_scenario(log, _fit_options(options, price, until))
    scenario, on_terms = _with_operators_terms(fit.scenario, options)
    scenario = scenario.replace(first_day=WEEKDAYS[held_back.first.weekday()])
    with warnings.catch_warnings():  # the validation's notes say the same
        warnings.filterwarnings("ignore", ".* sessions are left out")
        replay = Replay.from_log(log, scenario, growth=options.growth, first=held_back.first, until=held_back.until)
    as_logged = fit.scenario.scaled(demand=1 / options.growth).replace(fitted=None)
    forecast = validate(as_logged, log, first=held_back.first, until=held_back.until, seed=seed)
    logged = forecast.log.sessions.sum()
    expected = forecast.model.sessions.sum()
    if is_apart and abs(logged / expected - 1) > _LARGE_CHANGE:
        doubts.append(
            f"Demand has changed: the held-back weeks have {logged:.3g} sessions a day, and the model {expected:.3g}. "
            f"To price another period or level, give {option('first', flag='--from')}, {option('until')} or "
            f"{option('growth')}."
        )
    doubts += [warning for warning in fit.warnings if warning not in fit.notes]
    notes = dict.fromkeys([*log.notes, *fit.notes, *forecast.notes])
    on_fit = list(fit.assumptions)
    if on_price:  # the fit was told the assumed price, and would name it again
        on_fit = [sentence for sentence in on_fit if "taken to be recorded" not in sentence]
    assumptions = (*on_price, *on_terms, *on_fit)
    return Model(scenario, fit, held_back, replay, forecast, assumptions, tuple(doubts), tuple(notes))


def _fit_options(options: PriceOptions, price: float | None, until: datetime.date | None) -> FitOptions:
    given: dict[str, Any] = {"model": "observed", "objective": "profit", "first": options.first, "until": until}
    given |= {"growth": options.growth, "qos_target": options.qos_target}
    if options.elasticity is not None:
        given["elasticity"] = options.elasticity
    if price is not None:
        given["price"] = price
    return FitOptions.from_dict(given, "the options")


def _held_back_weeks(sessions: pd.DataFrame, options: PriceOptions) -> tuple[Period, bool, list[str]]:
    """Return the days to replay, whether they are kept from the fit, and any doubts about them."""
    period = Period.of(sessions, options.first, options.until)
    doubts = []
    days = sessions["arrival"][period.holds(sessions)].dt.normalize().sort_values()
    strays = np.flatnonzero(days.diff().dt.days > _STRAY_GAP_DAYS)
    strays = strays[len(days) - strays < _STRAY_SHARE * len(days)]
    if len(strays) and options.until is None:
        period = Period(period.first, days.iloc[strays[0] - 1].date() + DAY)
        doubts.append(f"The last {len(days) - strays[0]} sessions come long after the others, and are left out.")

    def last(weeks: int) -> Period:
        return Period(period.until - datetime.timedelta(weeks=weeks), period.until)

    whole_weeks = period.days // 7
    if whole_weeks < 1:
        raise InputError(
            f"the sessions span only {period.days} days ({period}); prices for a week need a log of at least 7 days"
        )
    if options.held_back_weeks is not None:
        if options.held_back_weeks >= whole_weeks:
            raise InputError(
                f"holding back {options.held_back_weeks} weeks leaves less than a week to fit, as the sessions span "
                f"{period.days} days; lower {option('held_back_weeks')}"
            )
        return last(options.held_back_weeks), True, doubts
    if whole_weeks < 2:
        doubts.append("The log is shorter than two weeks, so the replayed week was also fitted and is no real test.")
        return last(1), False, doubts
    most = max(whole_weeks // 4, 1)
    weeks = min(_USUAL_WEEKS, most)
    while weeks < most and last(weeks).holds(sessions).sum() < _ENOUGH_SESSIONS:
        weeks += 1
    return last(weeks), True, doubts


def _todays_price(sessions: pd.DataFrame, period: Period, options: PriceOptions) -> tuple[float | None, list[str]]:
    """Return the price to tell the fit, or None if it should take the log's, and what was assumed."""
    logged = sessions["price"][period.holds(sessions)].tail(_RECENT_SESSIONS)
    if options.price is not None or (logged > 0).mean() > 0.5:
        return options.price, []
    sentence = f"The log has no prices, so today's is assumed to be {_ASSUMED_PRICE:.2f} a kWh."
    if (logged == 0).mean() > 0.5:
        sentence = (
            f"The log's sessions are free. They are treated as if they cost {_ASSUMED_PRICE:.2f} a kWh, so the results "
            "leave out the drivers who would be lost by charging at all."
        )
    return _ASSUMED_PRICE, [f"{sentence} Give the real price with {option('price')}."]


def _with_operators_terms(scenario: Scenario, options: PriceOptions) -> tuple[Scenario, list[str]]:
    """Set the range of prices, the cost of energy, the response to prices and the rules."""
    lowest = options.lowest_price_ratio
    highest = options.highest_price_ratio
    assumptions = []
    energy_price = options.energy_price_per_kwh
    if energy_price is None:
        drivers = scenario.base_rates().sum(axis=0) + 1e-12
        revenue, kwh = drivers @ [(s.current_price * s.billed_per_session, s.session_kwh) for s in scenario.stations]
        energy_price = (float(f"{_ASSUMED_ENERGY_SHARE * revenue / kwh:.3g}"),)
        assumptions.append(
            f"Energy is assumed to cost {energy_price[0]:g} a kWh, which is {_ASSUMED_ENERGY_SHARE:.0%} of today's "
            f"revenue. Give the real cost with {option('energy_price_per_kwh')}."
        )
    elif len(energy_price) not in (1, 24):
        raise InputError(f"{option('energy_price_per_kwh')} has {len(energy_price)} values; give one, or one an hour")

    elasticity = max(scenario.mean_elasticity, _LEAST_ELASTICITY)
    low, high = scenario.demand.elasticity_range or (elasticity, elasticity)
    if options.elasticity_range:
        low, high = options.elasticity_range
        if options.elasticity is None and not low <= elasticity <= high:
            elasticity = (low + high) / 2
        assumptions.append(f"The elasticity is taken to be {elasticity:g}, within the given {low:g} to {high:g}.")
    assumptions.append(
        f"Prices may be {lowest:g} to {highest:g} times today's, and demand falls along a straight line as they rise. "
        "A constant elasticity would lose fewer drivers, and below 1 it would always advise the highest price."
    )
    stations = [
        s.replace(
            price_range=tuple(float(f"{s.current_price * ratio:.6g}") for ratio in (lowest, highest)),
            reference_price=s.current_price,
            elasticity=elasticity,
        )
        for s in scenario.stations
    ]
    demand = scenario.demand.replace(
        model="linear",
        elasticity_range=(min(low, elasticity), max(high, elasticity)),
        return_share=options.return_share,
    )
    changes = {
        "stations": stations,
        "demand": demand,
        "energy": scenario.energy.replace(price_per_kwh=energy_price),
        "price_rules": options.rules,
        "description": " ".join([scenario.description, *assumptions]),
    }
    if options.currency:
        changes["costs"] = scenario.costs.replace(currency=options.currency)
    else:
        assumptions.append(f"The files label prices as {scenario.costs.currency}; change it with {option('currency')}.")
    return scenario.replace(**changes), assumptions
