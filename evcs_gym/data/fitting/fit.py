"""Fitting a Scenario to a charging log, with an account of how well it fits."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.fitting.calibration import calibrate
from evcs_gym.data.fitting.daily_variation import after_growth
from evcs_gym.data.fitting.markov import fit_markov
from evcs_gym.data.fitting.observed import fit_observed
from evcs_gym.data.fitting.options import FitOptions
from evcs_gym.data.fitting.pricing import FittedElasticity, Tariffs, fit_elasticity, station_prices
from evcs_gym.data.fitting.service_days import choose_period, notes_on_service
from evcs_gym.data.fitting.stations import ModelFit, StationFit, StationLog, station_logs
from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.data.periods import Period, listed
from evcs_gym.data.validation import Validation, validate
from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Scenario
from evcs_gym.tables.reader import Hints, column_option

_LARGE_ERROR = 0.10


@dataclass(frozen=True, eq=False)
class Fit:
    """A scenario that `fit_scenario` has fitted, and what to know before trusting it.

    Attributes:
        scenario: The fitted scenario.
        log: The log that it was fitted to.
        stations: What was found at each station.
        assumptions: A sentence for each thing that the log does not show.
        notes: A sentence for each doubt about the log, with what to do about it.
        elasticity: The response to prices, and whether it was estimated or assumed.

    Example:
        >>> from evcs_gym.data import read_log
        >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
        >>> fit_scenario(log).assumptions[-1]
        'The log has no energy, so 7 kW is assumed.'
    """

    scenario: Scenario
    log: ChargingLog
    stations: tuple[StationFit, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...] = ()
    elasticity: FittedElasticity | None = None
    _before_growth: Scenario | None = field(default=None, repr=False)

    @property
    def period(self) -> Period:
        """The days that were fitted.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> print(fit_scenario(log).period)
            2024-01-01 to 2024-01-28
        """
        fitted = self.scenario.fitted
        return Period(fitted.first, fitted.until) if fitted else Period.of(self.log.sessions)

    @cached_property
    def validation(self) -> Validation:
        """The comparison of the model, without its growth, with the fitted days. It is simulated when first read.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> fit_scenario(log).validation.log.sessions.tolist()
            [3.0]
        """
        if self._before_growth is not None:
            return validate(self._before_growth, self.log)
        return validate(self.scenario.scaled(demand=1 / self.scenario.growth), self.log)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes, and a last one if the model's occupancy or load is more than 10% off the log's.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> "off the log" in fit_scenario(log).warnings[-1]
            True
        """
        error = max(self.validation.occupancy_error, self.validation.load_error or 0.0)
        if error <= _LARGE_ERROR:
            return self.notes
        remedy = f"For a model that follows the log, give {option('model', 'observed')}."
        if self.scenario.stations[0].sessions:  # only the observed model has these
            remedy = "The log may have too few sessions, or drivers who keep to a timetable; check results by replay."
        return (
            *self.notes,
            f"The model is {error:.0%} off the log, and so are policies and plans made on it. {remedy}",
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each station, with the fields of `StationFit`.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> fit_scenario(log).to_frame()[["sessions", "chargers"]].values.tolist()
            [[84, 1]]
        """
        return pd.DataFrame(self.stations)

    def to_dict(self) -> dict[str, Any]:
        """Return the log's account, the validation and the fit in plain types, as `evcs fit --json` prints them.

        Example:
            >>> from evcs_gym.data import read_log
            >>> log = read_log(pd.DataFrame({"start": pd.date_range("2024-01", periods=84, freq="8h"), "hours": 3}))
            >>> fit_scenario(log).to_dict()["sessions_used"]
            84
        """
        checked = self.validation.to_dict()
        summary = self.log.to_dict() | checked
        return summary | {
            "commonest_start_hour": int(self.log.sessions["start"].dt.hour.mode()[0]),
            "elasticity": asdict(self.elasticity) if self.elasticity else None,
            "stations": [asdict(fit) | row for fit, row in zip(self.stations, checked["stations"], strict=True)],
            "assumptions": list(self.assumptions),
            "notes": [*self.log.notes, *self.warnings],
        }


def fit_scenario(
    log: ChargingLog, options: FitOptions | None = None, *, tariffs: Tariffs | None = None, hints: Hints | None = None
) -> Fit:
    """Fit a scenario with one station for each station in a charging log.

    Args:
        log: The result of `read_log`. Give a file or a DataFrame to that function first.
        options: The model, the period, and what the log does not reveal. By default the Markov model is fitted to
            the whole log. `FitOptions(model="observed")` gives the model that reproduces the log.
        tariffs: A table of prices by station and time, to estimate the elasticity from in place of the log's prices.
            The prices of several tables are added up.
        hints: What the tables of tariffs leave open, such as the time zone.

    Returns:
        A `Fit`, which holds the `scenario`, the `assumptions` that were made, any `warnings`, and the scenario's error
        against the log as `validation`.

    Raises:
        InputError: If `log` is not from `read_log`, no session lies in the period, the slots do not divide a day, or
            the tariffs cannot be used.

    Example:
        >>> from evcs_gym.data import read_log
        >>> starts = pd.date_range("2024-01-01 08:00", periods=200, freq="5h")
        >>> rows = pd.DataFrame({"station": "a", "start": starts, "end": starts + pd.Timedelta("3h"), "kwh": 9.0})
        >>> fit = fit_scenario(read_log(rows), FitOptions(model="observed", price=0.4))
        >>> station = fit.scenario.stations[0]
        >>> round(station.session_kwh), station.reference_price, fit.validation.occupancy_error < 0.1
        (9, 0.4, True)
    """
    if not isinstance(log, ChargingLog):
        raise InputError(
            f"log must be the result of read_log, not a {type(log).__name__}; call fit_scenario(read_log(...))"
        )
    options = options or FitOptions()
    if 1440 % options.slot_minutes:
        raise InputError(f"slot_minutes must divide a day, which {options.slot_minutes} does not; try 15, 30 or 60")
    period, notes = choose_period(log.sessions, options)
    stations = station_logs(log.sessions, period, options.slot_minutes)
    observed = options.model == "observed"
    fit_model = fit_observed if observed else fit_markov
    model = fit_model(stations, period, options)
    elasticity = fit_elasticity(log, stations, options, tariffs, hints)
    prices, on_prices = station_prices(log, stations, options)
    assumptions = [elasticity.explanation, on_prices, *_other_assumptions(log, stations, options)]
    notes += _notes_on_stations(log, stations, period, model)

    demand = dict(model.fields.get("demand", {}))
    if observed:
        demand["model"] = "constant-elasticity"
    if elasticity.estimate > 0 and (observed or elasticity.source == "estimated"):
        demand["elasticity_range"] = (elasticity.low, elasticity.high)
    shared = {"qos_target": options.qos_target, "elasticity": elasticity.estimate}
    origin = Path(log.source).name.encode(errors="replace").decode()  # a file's name may hold bytes that are not text
    count = sum(len(station.sessions) for station in stations)
    fields = model.fields | {
        "name": Path(origin).stem[:200],
        "description": " ".join([f"Fitted to {count} sessions of {origin}, {period}.", *assumptions]),
        "fitted": {"first": period.first, "until": period.until, "growth": 1 if observed else options.growth},
        "timezone": log.timezone,
        "slot_minutes": options.slot_minutes,
        "objective": options.objective,
        "demand": demand,
        "energy": {"price_per_kwh": options.energy_price_per_kwh},
        "stations": [station | own | shared for station, own in zip(model.stations, prices, strict=True)],
    }
    scenario = Scenario.from_dict(fields, log.source)
    summaries = model.summaries
    before_growth = None
    if observed:
        before_growth, summaries = calibrate(scenario, summaries)
        grown_demand = after_growth(before_growth.demand, options.growth)
        scenario = before_growth.scaled(demand=options.growth).replace(demand=grown_demand)
    return Fit(scenario, log, tuple(summaries), tuple(assumptions), tuple(notes), elasticity, before_growth)


def _other_assumptions(log: ChargingLog, stations: list[StationLog], options: FitOptions) -> list[str]:
    assumptions = [f"A QoS target of {options.qos_target:g} is assumed."]
    if options.growth != 1:
        assumptions.append(f"Demand is {options.growth:g} times that of the log.")
    if options.growth > 1 and options.model == "observed":
        assumptions.append("The added drivers are assumed to be independent, so days vary less than in the log.")
    unknown = pd.concat([station.sessions["charging_hours"] for station in stations]).isna().mean()
    if log.sessions["energy_kwh"].isna().all():
        assumptions.append(f"The log has no energy, so {options.power_kw:g} kW is assumed.")
    elif options.model == "observed" and unknown > 0.05:
        assumptions.append(
            f"{unknown:.0%} of the sessions have no charging time, and are assumed to charge from their start at their "
            "port's usual power."
        )
    return assumptions


def _notes_on_stations(log: ChargingLog, stations: list[StationLog], period: Period, model: ModelFit) -> list[str]:
    names = [station.name for station in stations]
    in_service = np.array([station.in_service for station in stations])
    notes = notes_on_service(names, in_service, period) + model.notes
    if absent := sorted(set(log.sessions["station"].unique()) - set(names)):
        notes.append(f"Stations with no session in the period are left out: {listed([repr(name) for name in absent])}.")
    with_sockets, with_idle_ports = [], []
    for station in stations:
        size = station.capacity
        if size.chargers < size.ports:
            with_sockets.append(f"{station.name!r} ({size.ports} ports, {size.chargers} at once)")
        if size.chargers > size.most_in_use:
            with_idle_ports.append(f"{station.name!r} ({size.chargers} ports, {size.most_in_use} in use)")
    if with_sockets:
        notes.append(f"Ports that are never in use together count as sockets of one charger: {listed(with_sockets)}.")
    if with_idle_ports:
        notes.append(
            "Each port counts as a charger, though the ports outnumber the most vehicles at once: "
            f"{listed(with_idle_ports)}. If they are sockets of fewer chargers, give {column_option('port', '')}."
        )
    if model.distrusted:
        named = listed([repr(name) for name in model.distrusted])
        notes.append(
            f"Often full, but with little sign of drivers waiting for a place: {named}. "
            "The correction for blocking is not to be trusted there, so few unseen drivers have been added."
        )
    return notes
