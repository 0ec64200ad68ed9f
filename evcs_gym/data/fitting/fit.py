"""From a charging log to a Scenario, with the account of how well it fits."""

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
from evcs_gym.data.fitting.service_days import choose_period, days_in_service, listed, notes_on_service
from evcs_gym.data.fitting.stations import ModelFit, StationFit, StationLog, station_logs
from evcs_gym.data.logs.charging_log import ChargingLog
from evcs_gym.data.periods import Period
from evcs_gym.data.validation import Validation, validate
from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Scenario
from evcs_gym.tables.reader import Hints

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
        """The days that were fitted."""
        fitted = self.scenario.fitted
        return Period(fitted.first, fitted.until) if fitted else Period.of(self.log.sessions)

    @cached_property
    def validation(self) -> Validation:
        """The model against the period of the log, without the growth. It is simulated when first asked for."""
        return validate(self._before_growth or self.scenario.scaled(demand=1 / self.scenario.growth), self.log)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes, and a last one if the model's occupancy or load is more than 10% off the log's."""
        errors = self.validation.occupancy_error, self.validation.load_error or 0.0
        if max(errors) <= _LARGE_ERROR:
            return self.notes
        remedy = f"For a model that follows the log, give {option('model', 'observed')}."
        if self.scenario.stations[0].sessions:
            remedy = "The log may have too few sessions, or drivers who keep to a timetable; check results by replay."
        return (
            *self.notes,
            f"The model is {max(errors):.0%} off the log, and so are policies and plans made on it. {remedy}",
        )

    def to_frame(self) -> pd.DataFrame:
        """One row a station, with the fields of `StationFit`."""
        return pd.DataFrame(self.stations)

    def to_dict(self) -> dict[str, Any]:
        """A summary in plain types, fit for JSON. It includes the validation."""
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
        log: The result of `read_log`.
        options: The model, the period, and what the log does not reveal. By default the Markov model is fitted to
            the whole log. `FitOptions(model="observed")` gives the model that reproduces the log.
        tariffs: A table of prices by station and time, to estimate the elasticity from in place of the log's prices.
            The prices of several tables are added up.
        hints: What the tables of tariffs leave open, such as the time zone.

    Returns:
        The scenario, with the assumptions made and its error against the log.

    Raises:
        InputError: If no session lies in the period.

    Example:
        >>> from evcs_gym.data import read_log
        >>> starts = pd.date_range("2024-01-01 08:00", periods=200, freq="5h")
        >>> rows = pd.DataFrame({"station": "a", "start": starts, "end": starts + pd.Timedelta("3h"), "kwh": 9.0})
        >>> fit = fit_scenario(read_log(rows), FitOptions(model="observed", price=0.4))
        >>> station = fit.scenario.stations[0]
        >>> round(station.session_kwh), station.reference_price, fit.validation.occupancy_error < 0.1
        (9, 0.4, True)
    """
    options = options or FitOptions()
    if 1440 % options.slot_minutes:
        raise InputError(f"slot_minutes must divide a day, which {options.slot_minutes} does not; try 15, 30 or 60")
    period, notes = choose_period(log.sessions, options)
    stations = station_logs(log.sessions, period, options.slot_minutes)
    observed = options.model == "observed"
    model = (fit_observed if observed else fit_markov)(stations, period, options)
    elasticity = fit_elasticity(log, stations, options, tariffs, hints)
    prices, on_prices = station_prices(log, stations, options)
    assumptions = [elasticity.explanation, on_prices, *_other_assumptions(log, stations, options)]

    demand = model.fields.get("demand", {}) | ({"model": "constant-elasticity"} if observed else {})
    if elasticity.estimate > 0 and (observed or elasticity.source == "estimated"):
        demand["elasticity_range"] = (elasticity.low, elasticity.high)
    shared = {"qos_target": options.qos_target, "elasticity": elasticity.estimate}
    origin, count = Path(log.source).name.encode(errors="replace").decode(), sum(len(s.sessions) for s in stations)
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
    notes += _notes_on_stations(log, stations, period, model)
    scenario = Scenario.from_dict(fields, log.source)
    logged = None
    if observed:
        logged, model.summaries = calibrate(scenario, model.summaries)
        scenario = logged.scaled(demand=options.growth).replace(demand=after_growth(logged.demand, options.growth))
    return Fit(scenario, log, tuple(model.summaries), tuple(assumptions), tuple(notes), elasticity, logged)


def _other_assumptions(log: ChargingLog, stations: list[StationLog], options: FitOptions) -> list[str]:
    assumptions = [f"A QoS target of {options.qos_target:g} is assumed."]
    if options.growth != 1:
        assumptions.append(f"Demand is {options.growth:g} times that of the log.")
    if options.growth > 1 and options.model == "observed":
        assumptions.append("The added drivers are assumed to be independent, so days vary less than in the log.")
    unknown = pd.concat([station.sessions["charging_hours"] for station in stations]).isna().mean()
    if "energy" not in log.columns:
        assumptions.append(f"The log has no energy, so {options.power_kw:g} kW is assumed.")
    elif options.model == "observed" and unknown > 0.05:
        assumptions.append(
            f"{unknown:.0%} of the sessions have no charging time, and are assumed to charge from their start at their "
            "port's usual power."
        )
    return assumptions


def _notes_on_stations(log: ChargingLog, stations: list[StationLog], period: Period, model: ModelFit) -> list[str]:
    names = [station.name for station in stations]
    in_service = np.array(
        [days_in_service(station.sessions["arrives"].to_numpy(), period.days) for station in stations]
    )
    notes = notes_on_service(names, in_service, period) + model.notes
    if absent := sorted(set(log.sessions["station"].unique()) - set(names)):
        notes.append(f"Stations with no session in the period are left out: {listed([repr(name) for name in absent])}.")
    sizes = {station.name: station.capacity for station in stations}
    if shared := [f"{n!r} ({c.ports} ports, {c.chargers} at once)" for n, c in sizes.items() if c.chargers < c.ports]:
        notes.append(f"Ports that are never in use together count as sockets of one charger: {listed(shared)}.")
    if idle := [
        f"{n!r} ({c.chargers} ports, {c.most_in_use} in use)" for n, c in sizes.items() if c.chargers > c.most_in_use
    ]:
        notes.append(
            f"Each port counts as a charger, though the ports outnumber the most vehicles at once: {listed(idle)}. "
            f"If they are sockets of fewer chargers, give {option('columns', {'port': ''}, flag='--column')}."
        )
    if model.distrusted:
        named = listed([repr(name) for name in model.distrusted])
        notes.append(
            f"Often full, but with little sign of drivers waiting for a place: {named}. "
            "The correction for blocking is not to be trusted there, so few unseen drivers have been added."
        )
    return notes
