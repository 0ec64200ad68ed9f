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
    """The version of the file format."""
    name: Name = "scenario"
    """The name that reports and results show."""
    description: str = ""
    """Any text, such as the sources and the assumptions."""
    fitted: FittedTo | None = None
    """The period of the log, if the scenario was fitted to one."""
    slot_minutes: Annotated[float, Field(ge=0.1, le=1440)] = 60.0
    """The length of a slot in minutes. Prices are set once a slot."""
    objective: Objective = "utilization"
    """What the reward measures: how full the stations are, the drivers served, the profit, or the profit less a
    penalty for overloading the feeder."""
    days: Annotated[int, Field(ge=1, le=366)] = 1
    """How many times an episode runs through the arrival profile. Above 1, the profile must span 24 hours."""
    first_day: Weekday = "monday"
    """The day of the week on which an episode starts."""
    timezone: Name | None = None
    """The zone of the local clock, such as America/Denver. Exported tariffs need it; the simulator does not."""
    operation: Literal["episodic", "continuous"] = "episodic"
    """An episodic run starts with empty stations and terminates. A continuous one starts running and is truncated."""
    qos: Qos = Qos()
    """How quality of service is measured and penalised."""
    demand: Demand = Demand()
    """How demand responds to prices and varies from day to day."""
    price_rules: PriceRules = PriceRules()
    """The operator's rules, which every posted price obeys."""
    overflow: Overflow = Overflow()
    """What blocked drivers do."""
    energy: Energy = Energy()
    """What electricity costs, and what the feeder can carry."""
    costs: Costs = Costs()
    """What the network costs to build and to run."""
    classes: tuple[ServiceClass, ...] = ()
    """The levels of service that stations may announce."""
    distances_km: ByName[ByName[Amount]] = Field(default_factory=ByName)
    """The distances in km from one named station to another, in place of the straight line between their positions. A
    distance holds both ways unless both are given."""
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
        """The number of values in each station's `arrivals_per_hour`."""
        return len(self.stations[0].arrivals_per_hour)

    @property
    def slots(self) -> int:
        """The number of slots in an episode."""
        return self.days * self.profile_slots

    @property
    def qos_targets(self) -> np.ndarray:
        """Each station's QoS target, which is its own or that of its class, (stations,)."""
        of_class = self._class_targets()
        return np.array(
            [of_class[each.service_class] if each.service_class else each.qos_target for each in self.stations]
        )

    @property
    def qos_penalties(self) -> np.ndarray:
        """Each station's penalty for a driver of shortfall, which is its own or the scenario's, (stations,)."""
        return np.array([self.qos.penalty if each.qos_penalty is None else each.qos_penalty for each in self.stations])

    @property
    def reference_actions(self) -> np.ndarray:
        """The action, from −1 to 1, that posts each station's reference price. It is −1 for a station without one."""
        low, high = np.array([station.price_range for station in self.stations]).T
        above_lowest = np.array([station.current_price for station in self.stations]) - low
        return 2 * above_lowest / np.where(high > low, high - low, 1) - 1

    @property
    def growth(self) -> float:
        """Demand as a multiple of that in the log to which the scenario was fitted. It is 1 if there was no fit."""
        return self.fitted.growth if self.fitted else 1.0

    @property
    def mean_elasticity(self) -> float:
        """The mean of the stations' `elasticity`, to which `demand.elasticity_range` refers."""
        return fmean(station.elasticity for station in self.stations)

    @property
    def elasticity_cases(self) -> dict[str, float]:
        """The `low`, `middle` and `high` mean elasticity at which to check a result, for `at_elasticity`.

        They are the ends of `demand.elasticity_range` and the stations' own mean. Without a range, the ends are those
        of the published evidence, widened to hold that mean. The result is empty if no station has an elasticity.
        """
        middle = self.mean_elasticity
        if middle == 0:
            return {}
        low, high = EVIDENCE_RANGE if self.demand.elasticity_range is None else self.demand.elasticity_range
        return {"low": min(low, middle), "middle": middle, "high": max(high, middle)}

    def is_weekend(self, slots: int | None = None) -> np.ndarray:
        """Return whether each slot lies on a Saturday or a Sunday. Each pass through the arrival profile is one day.

        Args:
            slots: The number of slots from the episode's start. The default is one episode.

        Example:
            >>> import evcs_gym
            >>> evcs_gym.load_scenario("TwoStations").replace(first_day="friday").is_weekend(96)[::24].tolist()
            [False, True, True, False]
        """
        day = self._slot_numbers(slots) // self.profile_slots
        return (day + WEEKDAYS.index(self.first_day)) % 7 >= WEEKDAYS.index("saturday")

    def slots_in(self, days: float) -> int:
        """Return the number of slots that it takes to cover `days` days of 24 hours.

        Example:
            >>> import evcs_gym
            >>> evcs_gym.load_scenario("TwoStations").slots_in(1.5)
            36
        """
        return math.ceil(days * 1440 / self.slot_minutes - 1e-9)

    def by_slot(self, series: Sequence[float] | np.ndarray, slots: int | None = None) -> np.ndarray:
        """Repeat the values of a field such as `pv_kw` until there is one for each slot.

        Args:
            series: One value for all slots, or one for each slot of the arrival profile or of the episode.
            slots: The number of values wanted. The default is one episode's.

        Example:
            >>> import evcs_gym
            >>> evcs_gym.load_scenario("TwoStations").by_slot([0.1], slots=3).tolist()
            [0.1, 0.1, 0.1]
        """
        return np.asarray(series, dtype=float)[self._slot_numbers(slots) % len(series)]

    def base_rates(self, slots: int | None = None) -> np.ndarray:
        """Return the arrivals per hour at the reference prices, (slots, stations).

        They are the stations' profiles for the kind of day, plus what their service classes gain and lose (Abdalrahman,
        equation 4.1). Those losses can make a rate negative, which the simulator takes as 0.

        Args:
            slots: The number of slots from the episode's start. The default is one episode.

        Example:
            >>> import evcs_gym
            >>> evcs_gym.load_scenario("TwoStations").base_rates()[0].tolist()
            [21.0, 31.0]
        """
        weekend = self.is_weekend(slots)
        targets = self._class_targets()
        class_gains = {}
        for service_class in self.classes:
            losses = (loss * targets[other] for other, loss in service_class.cross_quality_sensitivity.items())
            class_gains[service_class.name] = service_class.quality_sensitivity * service_class.qos_target - sum(losses)
        rates = np.empty((len(weekend), len(self.stations)))
        for i, station in enumerate(self.stations):
            rates[:, i] = self.by_slot(station.arrivals_per_hour, slots)
            if station.weekend_arrivals_per_hour:
                rates[weekend, i] = self.by_slot(station.weekend_arrivals_per_hour, slots)[weekend]
            if station.service_class:
                rates[:, i] += class_gains[station.service_class]
        return rates

    def replace_stations(self, **changes: Any) -> Self:
        """Return a copy with the same fields changed at every station.

        Args:
            changes: The new values, by the names of the fields of `Station`.

        Raises:
            InputError: If a name is unknown, or the copy would not be valid.

        Example:
            >>> import evcs_gym
            >>> evcs_gym.load_scenario("TwoStations").replace_stations(waiting_places=0).stations[1].capacity
            5
        """
        return self.replace(stations=[station.replace(**changes) for station in self.stations])

    def scaled(self, *, demand: float = 1.0, price_response: float = 1.0) -> Self:
        """Return a copy with more or fewer drivers, or with drivers who respond more or less to prices.

        Args:
            demand: The factor on the number of drivers. The regular drivers stay as many as they were, and the added
                ones come at random.
            price_response: The factor on every elasticity, sensitivity and price weight.

        Raises:
            InputError: If a factor is negative, or takes a field beyond its limit.

        Example:
            >>> import evcs_gym
            >>> station = evcs_gym.load_scenario("TwoStations").scaled(demand=2, price_response=0.5).stations[0]
            >>> station.arrivals_per_hour[0], station.price_sensitivity
            (42.0, (20.0,))
        """
        for name, factor in (("demand", demand), ("price_response", price_response)):
            if not 0 <= factor < math.inf:
                raise InputError(f"the factor on {name} must be 0 or more, not {factor!r}")
        classes = [
            service_class.replace(
                quality_sensitivity=service_class.quality_sensitivity * demand,
                cross_quality_sensitivity=_scaled_by_name(service_class.cross_quality_sensitivity, demand),
            )
            for service_class in self.classes
        ]
        return self.replace(
            stations=[_scaled_station(station, demand, price_response) for station in self.stations],
            classes=classes,
            demand=_scaled_response(self.demand, price_response),
            fitted=None if self.fitted is None else self.fitted.replace(growth=self.fitted.growth * demand),
        )

    def at_elasticity(self, elasticity: float) -> Self:
        """Return a copy whose stations have a given mean elasticity for certain, with no range around it.

        Args:
            elasticity: The new mean. Every response to prices is scaled by the same factor.

        Raises:
            InputError: If no station has an elasticity.

        Example:
            >>> import evcs_gym
            >>> round(evcs_gym.load_scenario("Boulder").at_elasticity(0.5).mean_elasticity, 6)
            0.5
        """
        if self.mean_elasticity == 0:
            raise InputError(f"{self.name}: no station has an elasticity to scale; give the stations `elasticity`")
        certain = self.replace(demand=self.demand.replace(elasticity_range=None, draw_elasticity=False))
        return certain.scaled(price_response=elasticity / self.mean_elasticity)

    def _class_targets(self) -> dict[str, float]:
        return {service_class.name: service_class.qos_target for service_class in self.classes}

    def _slot_numbers(self, slots: int | None) -> np.ndarray:
        return np.arange(self.slots if slots is None else slots)


def _scaled_station(station: Station, demand: float, price_response: float) -> Station:
    weekend = station.weekend_arrivals_per_hour
    slope = demand * price_response  # a sensitivity is in drivers, so it grows with their number too
    return station.replace(
        arrivals_per_hour=_scaled_profile(station.arrivals_per_hour, demand),
        weekend_arrivals_per_hour=None if weekend is None else _scaled_profile(weekend, demand),
        price_sensitivity=np.multiply(station.price_sensitivity, slope),
        cross_sensitivity=_scaled_by_name(station.cross_sensitivity, slope),
        elasticity=station.elasticity * price_response,
        cross_elasticity=_scaled_by_name(station.cross_elasticity, price_response),
        regular_share=min(station.regular_share / demand, 1.0) if demand > 0 else station.regular_share,
    )


def _scaled_response(demand: Demand, factor: float) -> Demand:
    scaled = demand.replace(price_weight=demand.price_weight * factor)
    if demand.elasticity_range is None:
        return scaled
    if factor == 0:
        return scaled.replace(elasticity_range=None, draw_elasticity=False)
    return scaled.replace(elasticity_range=[end * factor for end in demand.elasticity_range])


def _scaled_profile(values: Sequence[float], factor: float) -> list[float]:
    """Multiply without rounding errors in the last digits, which would make a scenario file three times as long."""
    return [float(f"{value * factor:.14g}") for value in values]


def _scaled_by_name(values: ByName[float], factor: float) -> dict[str, float]:
    return {name: value * factor for name, value in values.items()}
