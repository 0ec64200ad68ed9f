"""One charging station, as a scenario describes it."""

import math
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.scenario.costs import Site
from evcs_gym.scenario.fields import (
    MAX_CHARGERS,
    Amount,
    ByName,
    Efficiency,
    Elasticity,
    Name,
    Positive,
    Profile,
    Rate,
    Series,
    Share,
    SignedAmount,
    Table,
)
from evcs_gym.scenario.sessions import SessionGroup, group_by_hour, mean_session


class Service(Table):
    """The distribution of a session's length, or of its energy."""

    distribution: Literal["exponential", "fixed", "normal", "lognormal", "triangular", "empirical"] = "exponential"
    """A normal is cut at zero and rescaled to keep its mean."""
    cv: Annotated[float, Field(gt=0, le=10)] | None = None
    """Standard deviation ÷ mean, for `normal` and `lognormal`."""
    minutes: tuple[Amount, ...] | None = None
    """Lowest, likeliest and highest length for `triangular`; the observed lengths for `empirical`."""
    energy_kwh: tuple[Amount, ...] | None = None
    """In place of `minutes`: energies, each divided by the power of the charger taken."""

    @property
    def points(self) -> tuple[float, ...]:
        return self.minutes or self.energy_kwh or ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.cv is None) == (self.distribution in ("normal", "lognormal")):
            raise ValueError("give cv for the normal and lognormal distributions, and for no other")
        given = (self.minutes is not None) + (self.energy_kwh is not None)
        if given != (self.distribution in ("triangular", "empirical")):
            raise ValueError("give one of minutes and energy_kwh for triangular and empirical, and for no other")
        points = self.points
        if given and not any(points):
            raise ValueError("give at least one value above zero")
        if self.distribution == "triangular" and not (len(points) == 3 and points[0] <= points[1] <= points[2]):
            raise ValueError("triangular takes three values in order: lowest, likeliest, highest")
        return self


class ChargerType(Table):
    """Identical chargers at a station that has several kinds."""

    count: Annotated[int, Field(ge=1, le=MAX_CHARGERS)]
    """Chargers of this type."""
    power_kw: Positive
    """Power delivered to the vehicle."""
    efficiency: Efficiency | None = None
    """Defaults to the station's."""


class Battery(Table):
    """On-site storage. It discharges when load less PV is above `grid_target_kw` and charges when below."""

    capacity_kwh: Positive
    """Usable energy."""
    power_kw: Positive
    """Limit on charging and on discharging, at the meter."""
    efficiency: Efficiency = 0.95
    """Applied once going in and once coming out."""
    initial_share: Share = 0.0
    """Share of the capacity stored when an episode starts."""
    grid_target_kw: Series[SignedAmount] = (0.0,)
    """Import that the battery steers towards. At 0 it stores only surplus PV."""


class Station(Table):
    """Chargers with a finite first-come-first-served queue, and the demand for them.

    Example:
        >>> fields = dict(name="north", chargers=5, waiting_places=3, mean_energy_kwh=30, power_kw=90, qos_target=0.8)
        >>> station = Station(**fields, price_range=(17, 35), arrivals_per_hour=[21, 24, 26])
        >>> station.capacity, station.service_rate
        (8, 3.0)
    """

    name: Name
    """Unique in the scenario."""
    kind: Literal["fast", "wireless", "parking"] = "fast"
    """A wireless lane has no waiting places."""
    chargers: Annotated[int, Field(ge=1, le=MAX_CHARGERS)]
    """Chargers of all types together."""
    waiting_places: Annotated[int, Field(ge=0, le=MAX_CHARGERS)] = 0
    """A driver who finds every charger and waiting place taken is blocked."""
    mean_service_minutes: Positive | None = None
    """Mean time on a charger of `power_kw`."""
    mean_energy_kwh: Positive | None = None
    """In place of `mean_service_minutes`: the time is energy ÷ power."""
    service: Service = Service()
    """How sessions vary around that mean."""
    sessions: Annotated[tuple[SessionGroup, ...], Field(max_length=48)] = ()
    """In place of the three fields above: stays, charging times and energies by hour of arrival and kind of day."""
    power_kw: Positive
    """Power that a charger delivers; with `charger_types`, the power at which service minutes are stated."""
    efficiency: Efficiency = 1.0
    """Energy delivered ÷ energy drawn."""
    charger_types: Annotated[tuple[ChargerType, ...], Field(max_length=32)] = ()
    """For mixed chargers; a driver takes the fastest free one. The counts add up to `chargers`."""
    power_cap_kw: Series[Amount] | None = None
    """Limit on the chargers' draw. Only the chargers that fit under it work, fastest first."""
    patience_minutes: Positive | None = None
    """Mean time after which a waiting driver gives up. By default nobody does."""
    patience_distribution: Literal["exponential", "fixed"] = "exponential"
    """How patience varies between drivers."""
    qos_target: Share | None = None
    """Lowest acceptable quality of service. Give this or `service_class`."""
    qos_penalty: Amount | None = None
    """In place of the scenario's `qos.penalty`."""
    service_class: Name | None = None
    """Name of one of the scenario's `classes`."""
    price_range: tuple[Amount, Amount]
    """Lowest and highest price."""
    reference_price: Amount | None = None
    """Today's price, at which the arrivals below come and elasticities are measured. By default the lowest."""
    price_unit: Literal["hour", "kwh"] = "hour"
    """Prices are per hour on the charger or per kWh delivered."""
    arrivals_per_hour: Profile
    """Demand with every station at its reference price, one value a slot."""
    weekend_arrivals_per_hour: Profile | None = None
    """Used instead on Saturdays and Sundays."""
    regular_share: Share = 0.0
    """The share of the drivers who come as regularly as a fleet or residents do. The others come at random."""
    price_sensitivity: Series[Rate] = (0.0,)
    """Linear demand: arrivals per hour lost between the lowest and the highest price."""
    cross_sensitivity: ByName[Rate] = Field(default_factory=ByName)
    """Linear demand: arrivals per hour gained as the named station goes from its lowest price to its highest."""
    elasticity: Elasticity = 0.0
    """Per cent of demand lost per 1% of own price; under linear demand, measured at the reference price."""
    cross_elasticity: ByName[Elasticity] = Field(default_factory=ByName)
    """Per cent of demand gained per 1% of the named station's price."""
    transfer: ByName[Series[Share]] = Field(default_factory=ByName)
    """Overflow rule `transfer`: probability that a driver blocked here tries the named station."""
    position_km: tuple[SignedAmount, SignedAmount] | None = None
    """Position on a plane."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """With `longitude`, in place of `position_km`."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """Degrees east."""
    energy_price_per_kwh: Series[SignedAmount] | None = None
    """What this station pays for energy, if not the scenario's price."""
    pv_kw: Series[Amount] = (0.0,)
    """Mean output of on-site solar panels."""
    export_limit_kw: Amount | None = None
    """The most that the station may feed into the grid. PV above it is curtailed. By default there is no limit."""
    battery: Battery | None = None
    """On-site storage."""
    operator: Name | None = None
    """Who sets this station's price in the multi-agent environment."""
    site: Site = Site()
    """Costs and limits for planning."""

    @property
    def capacity(self) -> int:
        """Vehicles that fit: chargers and waiting places."""
        return self.chargers + self.waiting_places

    @property
    def current_price(self) -> float:
        """The price at which `arrivals_per_hour` holds: `reference_price`, or else the lowest."""
        return self.price_range[0] if self.reference_price is None else self.reference_price

    @property
    def session_kwh(self) -> float:
        """Mean energy of a session, however it was stated."""
        if self.sessions:
            return self._mean_session()[1]
        if self.service.energy_kwh:
            return fmean(self.service.energy_kwh)
        if self.service.minutes:
            return fmean(self.service.minutes) / 60 * self.power_kw
        return self.mean_energy_kwh or (self.mean_service_minutes or 0) / 60 * self.power_kw

    @property
    def service_rate(self) -> float:
        """Sessions per hour on one charger of `power_kw`."""
        return 1 / self._mean_session()[0] if self.sessions else self.power_kw / self.session_kwh

    def _mean_session(self) -> tuple[float, float]:
        weekend = self.weekend_arrivals_per_hour or self.arrivals_per_hour
        return mean_session(self.sessions, self.arrivals_per_hour, weekend, self.power_kw)

    @property
    def billed_per_session(self) -> float:
        """The hours or kWh for which a mean session pays."""
        return self.session_kwh if self.price_unit == "kwh" else 1 / self.service_rate

    @property
    def banks(self) -> list[tuple[int, float, float]]:
        """Count, power and efficiency of each charger type, fastest first."""
        banks = [(t.count, t.power_kw, t.efficiency or self.efficiency) for t in self.charger_types]
        return sorted(banks, key=lambda bank: -bank[1]) or [(self.chargers, self.power_kw, self.efficiency)]

    @model_validator(mode="after")
    def _check_sessions(self) -> Self:
        if not self.sessions:
            return self
        group_by_hour(self.sessions)
        if self.mean_service_minutes or self.mean_energy_kwh or self.service != Service():
            raise ValueError("sessions replaces mean_service_minutes, mean_energy_kwh and service; remove those")
        if len(set(self.power_cap_kw or ())) > 1:
            raise ValueError("a falling power cap pauses charging, which sessions cannot do; make the cap constant")
        return self

    @model_validator(mode="after")
    def _check_service(self) -> Self:
        if self.mean_service_minutes and self.mean_energy_kwh:
            raise ValueError("give mean_service_minutes or mean_energy_kwh, not both")
        stated_kwh = self.mean_energy_kwh or (self.mean_service_minutes or 0) / 60 * self.power_kw
        if not self.session_kwh:
            raise ValueError("give mean_service_minutes (or mean_energy_kwh)")
        if stated_kwh and not math.isclose(stated_kwh, self.session_kwh, rel_tol=0.01):
            raise ValueError("the stated mean differs from the mean of the values in service; leave it out")
        if self.charger_types and (total := sum(t.count for t in self.charger_types)) != self.chargers:
            raise ValueError(f"charger_types count {total} chargers; set chargers = {total}")
        if self.kind == "wireless" and self.waiting_places:
            raise ValueError("nobody can wait on a wireless lane; set waiting_places = 0")
        return self

    @model_validator(mode="after")
    def _check_market(self) -> Self:
        if self.price_range[0] > self.price_range[1]:
            raise ValueError("price_range is [lowest, highest]; swap the two")
        if not self.price_range[0] <= self.current_price <= self.price_range[1]:
            raise ValueError("reference_price lies outside price_range; widen the range")
        if (self.qos_target is None) == (self.service_class is None):
            raise ValueError("give one of qos_target and service_class")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give latitude and longitude together")
        if self.position_km and self.latitude is not None:
            raise ValueError("give position_km or latitude and longitude, not both")
        return self
