"""The Scenario: one validated, immutable description of a charging network."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.errors import InputError
from evcs_gym.scenario import consistency
from evcs_gym.scenario.costs import Costs
from evcs_gym.scenario.fields import MAX_STATIONS, Amount, ByName, Name, Table
from evcs_gym.scenario.settings import EVIDENCE_RANGE, Demand, Energy, FittedTo, Overflow, PriceRules, Qos, ServiceClass
from evcs_gym.scenario.station import Station

FORMAT_VERSION = 1

Objective = Literal["utilization", "throughput", "profit", "grid"]
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)


class Scenario(Table):
    """A charging network: its stations, their demand, their costs and the objective of pricing them.

    A scenario is immutable, and is checked when it is made. `load_scenario` reads one from a file, and `from_dict`
    makes one from plain data. `replace`, `replace_stations` and `scaled` return changed copies.

    Example:
        >>> station = dict(name="north", chargers=5, mean_service_minutes=20, power_kw=90, qos_target=0.8)
        >>> market = dict(price_range=(17, 35), arrivals_per_hour=[21, 24, 26], price_sensitivity=20)
        >>> scenario = Scenario.from_dict({"objective": "profit", "stations": [station | market]})
        >>> scenario.slots, scenario.scaled(demand=2).stations[0].arrivals_per_hour
        (3, (42.0, 48.0, 52.0))
    """

    format_version: Literal[1] = 1
    """Version of the file format."""
    name: Name = "scenario"
    """Shown in reports."""
    description: str = ""
    """Free text: sources and assumptions."""
    fitted: FittedTo | None = None
    """The period of the log, if the scenario was fitted to one."""
    slot_minutes: Annotated[float, Field(ge=0.1, le=1440)] = 60.0
    """Prices are set once a slot."""
    objective: Objective = "utilization"
    """What the reward measures."""
    days: Annotated[int, Field(ge=1, le=366)] = 1
    """An episode runs through the arrival profile this many times. Above 1 the profile must span 24 hours."""
    first_day: Weekday = "monday"
    """The day on which an episode starts."""
    timezone: Name | None = None
    """The zone of the local clock, such as America/Denver. Exported tariffs need it; the simulator does not."""
    operation: Literal["episodic", "continuous"] = "episodic"
    """An episodic run starts with empty stations and terminates. A continuous one starts running and is truncated."""
    qos: Qos = Qos()
    """How quality of service is measured and penalised."""
    demand: Demand = Demand()
    """The demand model."""
    price_rules: PriceRules = PriceRules()
    """The operator's rules, which every posted price obeys."""
    overflow: Overflow = Overflow()
    """What blocked drivers do."""
    energy: Energy = Energy()
    """Electricity prices and the feeder."""
    costs: Costs = Costs()
    """What the network costs to build and to run."""
    classes: tuple[ServiceClass, ...] = ()
    """Service classes."""
    distances_km: ByName[ByName[Amount]] = Field(default_factory=ByName)
    """From one station to another, in place of positions. A pair holds both ways unless both are given."""
    stations: Annotated[tuple[Station, ...], Field(min_length=1, max_length=MAX_STATIONS)]
    """The stations, in the order of actions and observations."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, data: Any) -> Any:
        version = data.get("format_version") if isinstance(data, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(f"format_version {version} is newer than this release reads; upgrade evcs-gym")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check in consistency.CHECKS:
            check(self)
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The stations' names, in the order of actions and observations."""
        return tuple(station.name for station in self.stations)

    @property
    def slot_hours(self) -> float:
        """The length of a slot in hours."""
        return self.slot_minutes / 60

    @property
    def profile_slots(self) -> int:
        """Length of the arrival profiles."""
        return len(self.stations[0].arrivals_per_hour)

    @property
    def slots(self) -> int:
        """Slots in an episode."""
        return self.days * self.profile_slots

    @property
    def qos_targets(self) -> np.ndarray:
        """Each station's own target, or that of its class."""
        of_class = {c.name: c.qos_target for c in self.classes}
        return np.array([of_class[s.service_class] if s.service_class else s.qos_target for s in self.stations])

    @property
    def qos_penalties(self) -> np.ndarray:
        """Each station's own penalty, or the scenario's."""
        return np.array([self.qos.penalty if s.qos_penalty is None else s.qos_penalty for s in self.stations])

    @property
    def reference_actions(self) -> np.ndarray:
        """The action that posts each station's reference price: −1 where it has none."""
        low, high = np.array([s.price_range for s in self.stations]).T
        above_lowest = np.array([s.current_price for s in self.stations]) - low
        return 2 * above_lowest / np.where(high > low, high - low, 1) - 1

    @property
    def growth(self) -> float:
        """Demand as a multiple of that in the log to which the scenario was fitted. It is 1 if there was no fit."""
        return self.fitted.growth if self.fitted else 1.0

    @property
    def mean_elasticity(self) -> float:
        """The mean of the stations' `elasticity`, to which `demand.elasticity_range` refers."""
        return fmean(s.elasticity for s in self.stations)

    @property
    def elasticity_cases(self) -> dict[str, float]:
        """The `low`, `middle` and `high` mean elasticity at which to check a result, for `at_elasticity`.

        They are the ends of `demand.elasticity_range` and the stations' own mean. Without a range, the ends are those
        of the published evidence, widened to hold that mean. The result is empty if no station has an elasticity.
        """
        middle = self.mean_elasticity
        low, high = self.demand.elasticity_range or EVIDENCE_RANGE
        return {"low": min(low, middle), "middle": middle, "high": max(high, middle)} if middle else {}

    def is_weekend(self, slots: int | None = None) -> np.ndarray:
        """Whether each slot of an episode, or each of `slots` slots, lies on a Saturday or a Sunday."""
        day = np.arange(slots or self.slots) // self.profile_slots
        return (day + WEEKDAYS.index(self.first_day)) % 7 >= 5

    def slots_in(self, days: float) -> int:
        """Slots needed to cover `days` days."""
        return math.ceil(days * 1440 / self.slot_minutes - 1e-9)

    def by_slot(self, series: Sequence[float] | np.ndarray, slots: int | None = None) -> np.ndarray:
        """A per-slot field repeated over an episode, or over `slots` slots."""
        return np.asarray(series, dtype=float)[np.arange(slots or self.slots) % len(series)]

    def base_rates(self, slots: int | None = None) -> np.ndarray:
        """Arrivals per hour at the reference prices, (slots, stations), with the quality terms of Abdalrahman 4.1."""
        weekend = self.is_weekend(slots)
        targets = {c.name: c.qos_target for c in self.classes}
        quality: dict[str | None, float] = {
            c.name: c.quality_sensitivity * c.qos_target
            - sum(loss * targets[other] for other, loss in c.cross_quality_sensitivity.items())
            for c in self.classes
        }
        rates = np.empty((len(weekend), len(self.stations)))
        for i, station in enumerate(self.stations):
            rates[:, i] = self.by_slot(station.arrivals_per_hour, slots)
            if station.weekend_arrivals_per_hour:
                rates[weekend, i] = self.by_slot(station.weekend_arrivals_per_hour, slots)[weekend]
            rates[:, i] += quality.get(station.service_class, 0.0)
        return rates

    def replace_stations(self, **changes: Any) -> Self:
        """A copy with the same fields changed at every station."""
        return self.replace(stations=[station.replace(**changes) for station in self.stations])

    def scaled(self, *, demand: float = 1.0, price_response: float = 1.0) -> Self:
        """A copy with `demand` times the drivers, who react `price_response` times as strongly to prices.

        The regular drivers stay as many as they were, and the added ones come at random.
        """
        slope = demand * price_response
        stations = [
            s.replace(
                arrivals_per_hour=_scaled(s.arrivals_per_hour, demand),
                weekend_arrivals_per_hour=s.weekend_arrivals_per_hour and _scaled(s.weekend_arrivals_per_hour, demand),
                price_sensitivity=np.multiply(s.price_sensitivity, slope),
                cross_sensitivity=_times(s.cross_sensitivity, slope),
                elasticity=s.elasticity * price_response,
                regular_share=min(s.regular_share / demand, 1.0) if demand else s.regular_share,
                cross_elasticity=_times(s.cross_elasticity, price_response),
            )
            for s in self.stations
        ]
        classes = [
            c.replace(
                quality_sensitivity=c.quality_sensitivity * demand,
                cross_quality_sensitivity=_times(c.cross_quality_sensitivity, demand),
            )
            for c in self.classes
        ]
        response = self.demand.replace(price_weight=self.demand.price_weight * price_response)
        if response.elasticity_range and price_response == 0:
            response = response.replace(elasticity_range=None, draw_elasticity=False)
        elif response.elasticity_range:
            response = response.replace(elasticity_range=[end * price_response for end in response.elasticity_range])
        fitted = self.fitted and self.fitted.replace(growth=self.fitted.growth * demand)
        return self.replace(stations=stations, classes=classes, demand=response, fitted=fitted)

    def at_elasticity(self, elasticity: float) -> Self:
        """A copy whose stations have this mean elasticity for certain. Every response to prices is scaled alike."""
        if not self.mean_elasticity:
            raise InputError(f"{self.name}: no station has an elasticity to scale; give the stations `elasticity`")
        certain = self.replace(demand=self.demand.replace(elasticity_range=None, draw_elasticity=False))
        return certain.scaled(price_response=elasticity / self.mean_elasticity)


def _scaled(values: Sequence[float], factor: float) -> list[float]:
    """Without the last digits' rounding error, which would make a scenario file three times as long."""
    return [float(f"{value * factor:.14g}") for value in values]


def _times(values: ByName[float], factor: float) -> dict[str, float]:
    return {name: value * factor for name, value in values.items()}
