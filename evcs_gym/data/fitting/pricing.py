"""The prices of a fitted scenario, and how its drivers respond to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.stations import StationLog, rounded
from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.data.periods import Period
from evcs_gym.errors import InputError, option
from evcs_gym.scenario.settings import EVIDENCE_RANGE
from evcs_gym.tables.reader import Hints, Source

ASSUMED_PRICE_PER_KWH = 0.30

Tariffs = Source | Sequence[Source]


@dataclass(frozen=True)
class FittedElasticity:
    """The elasticity in a fitted scenario, as the per cent of demand lost per 1% of price.

    Attributes:
        estimate: The value that the stations have.
        low: The lower end of the 95% interval, or of the published evidence if the value is assumed.
        high: The upper end.
        source: Whether the value was estimated from the log's prices or assumed.
        explanation: Sentences that say where the value comes from.

    Example:
        >>> from evcs_gym.data import fit_scenario, read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
        >>> elasticity = fit_scenario(log).elasticity
        >>> elasticity.estimate, elasticity.source
        (0.76, 'assumed')
    """

    estimate: float
    low: float
    high: float
    source: Literal["estimated", "assumed"]
    explanation: str


def fit_elasticity(
    log: ChargingLog, stations: list[StationLog], options: FitOptions, tariffs: Tariffs | None, hints: Hints | None
) -> FittedElasticity:
    """Return the elasticity that the options give, or else the log's estimate, or else the default.

    Old changes of price tell as much as recent ones, so the estimate is not limited to the recent weeks.
    """
    from evcs_gym.response import DEFAULT_RANGE_SOURCE, estimate_elasticity  # it imports this package

    value = options.elasticity
    assumed = f"Price elasticity {value:g} is assumed."
    low, high = min(EVIDENCE_RANGE[0], value), max(EVIDENCE_RANGE[1], value)
    if "elasticity" in options.model_fields_set:
        if tariffs is not None:
            raise InputError(f"tariffs serve to estimate the elasticity; leave out {option('elasticity')} or them")
        return FittedElasticity(value, low, high, "assumed", assumed)
    sessions = log.sessions[Period.of(log.sessions, options.first, options.until).holds(log.sessions)]
    all_fitted = len(sessions) == sum(len(station.sessions) for station in stations)
    capacities = {station.name: station.capacity.room for station in stations} if all_fitted else None
    response = estimate_elasticity(replace(log, sessions=sessions), capacities, tariffs, hints=hints)
    explanation = " ".join([response.explanation, *response.notes])
    if response.elasticity is None or response.low is None or response.high is None:
        return FittedElasticity(value, low, high, "assumed", f"{explanation} {assumed} {DEFAULT_RANGE_SOURCE}")
    # A scenario's demand cannot rise with its price.
    estimate, low, high = (
        rounded(np.clip(end, 0, 20), 4) for end in (response.elasticity, response.low, response.high)
    )
    return FittedElasticity(estimate, low, high, "estimated", explanation)


def station_prices(
    log: ChargingLog, stations: list[StationLog], options: FitOptions
) -> tuple[list[dict[str, Any]], str]:
    """Return the fields that give each station's prices, and a sentence that says where they come from."""
    ratio = options.max_price_ratio
    if options.model == "markov":
        low, high = options.price, options.price * ratio
        sentence = f"Prices from {low:g} to {high:g} an hour are assumed, with the log recorded at the lowest price."
        return [{"price_range": (low, high)}] * len(stations), sentence
    if "price" in options.model_fields_set:
        fields = _around(pd.Series([options.price]), ratio, "kwh")
        return [fields] * len(stations), f"The log is taken to be recorded at {options.price:g} a kWh."
    logged = pd.concat([station.sessions["price"] for station in stations])
    if (logged > 0).sum() <= len(logged) / 2:
        low, high = ASSUMED_PRICE_PER_KWH, rounded(ASSUMED_PRICE_PER_KWH * ratio)
        sentence = (
            f"Most of the log's sessions have no price, so {low:g} a kWh is assumed for them, and up to {high:g} may "
            f"be asked. To allow discounts too, give the real one with {option('price')}."
        )
        return [{"price_range": (low, high), "price_unit": "kwh"}] * len(stations), sentence
    unit = "hour" if log.price_unit == "hour" else "kwh"
    paid = [station.sessions["price"][station.sessions["price"] > 0] for station in stations]
    everywhere = logged[logged > 0]
    per = "an hour" if unit == "hour" else "a kWh"
    sentence = f"Today's prices are the log's: {everywhere.mean():.3g} {per} on average."
    return [_around(own if len(own) else everywhere, ratio, unit) for own in paid], sentence


def _around(paid: pd.Series, ratio: float, unit: str) -> dict[str, Any]:
    """Return a range with the mean price as its geometric middle, widened to hold nearly all the prices paid."""
    usual = paid.clip(*np.quantile(paid, (0.02, 0.98)))  # a fee on a tiny session is a huge price per kWh
    price = float(usual.mean())
    low, high = min(price / math.sqrt(ratio), usual.min()), max(price * math.sqrt(ratio), usual.max())
    return {
        "price_range": (rounded(low, 4), rounded(high, 4)),
        "reference_price": rounded(price, 4),
        "price_unit": unit,
    }
