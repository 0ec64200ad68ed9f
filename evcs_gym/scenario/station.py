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
    """The distribution of a session's length, or of its energy, at one station.

    The station states the mean, except with `triangular` and `empirical`, whose values give it.

    Example:
        >>> Service(distribution="lognormal", cv=0.5).cv
        0.5
        >>> Service(distribution="triangular", minutes=[10, 20, 45]).points
        (10.0, 20.0, 45.0)
    """

    distribution: Literal["exponential", "fixed", "normal", "lognormal", "triangular", "empirical"] = "exponential"
    """The shape of the distribution. A normal one is cut off at zero, and rescaled to keep its mean."""
    cv: Annotated[float, Field(gt=0, le=10)] | None = None
    """The standard deviation ÷ the mean. `normal` and `lognormal` need it, and no other takes it."""
    minutes: tuple[Amount, ...] | None = None
    """Lengths of sessions in minutes: the lowest, likeliest and highest for `triangular`, or all that were observed
    for `empirical`."""
    energy_kwh: tuple[Amount, ...] | None = None
    """Energies in kWh, in place of `minutes`. A session lasts its energy ÷ the power of its charger."""

    @property
    def points(self) -> tuple[float, ...]:
        """The values in `minutes` or in `energy_kwh`, whichever is given. Without either the tuple is empty."""
        if self.minutes is not None:
            return self.minutes
        return () if self.energy_kwh is None else self.energy_kwh

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs_cv = self.distribution in ("normal", "lognormal")
        if needs_cv != (self.cv is not None):
            raise ValueError("give cv for the normal and lognormal distributions, and for no other")
        needs_points = self.distribution in ("triangular", "empirical")
        lists_given = [values for values in (self.minutes, self.energy_kwh) if values is not None]
        if len(lists_given) != (1 if needs_points else 0):
            raise ValueError("give one of minutes and energy_kwh for triangular and empirical, and for no other")
        points = self.points
        if needs_points and not any(points):
            raise ValueError("give at least one value above zero")
        if self.distribution == "triangular" and not (len(points) == 3 and points[0] <= points[1] <= points[2]):
            raise ValueError("triangular takes three values in order: lowest, likeliest, highest")
        return self


class ChargerType(Table):
    """A group of identical chargers, at a station that has several kinds.

    Example:
        >>> ChargerType(count=2, power_kw=150)
        ChargerType(count=2, power_kw=150.0, efficiency=None)
    """

    count: Annotated[int, Field(ge=1, le=MAX_CHARGERS)]
    """The number of chargers of this type."""
    power_kw: Positive
    """The power, in kW, that one of them delivers to the vehicle."""
    efficiency: Efficiency | None = None
    """The energy delivered ÷ the energy drawn. By default it is the station's."""


class Battery(Table):
    """Storage at a station. It discharges while the chargers' draw less PV is above `grid_target_kw`, and else charges.

    Example:
        >>> peak_shaving = Battery(capacity_kwh=200, power_kw=100, grid_target_kw=150)
        >>> peak_shaving.grid_target_kw
        (150.0,)
    """

    capacity_kwh: Positive
    """The usable energy, in kWh."""
    power_kw: Positive
    """The highest power, in kW at the meter, at which it charges or discharges."""
    efficiency: Efficiency = 0.95
    """The share of the energy that is kept on the way in, and again on the way out."""
    initial_share: Share = 0.0
    """The share of the capacity that is stored when an episode starts."""
    grid_target_kw: Series[SignedAmount] = (0.0,)
    """The import, in kW, that the battery steers towards, for all slots or for each. At 0 it stores only surplus PV."""


class Station(Table):
    """Chargers with a finite first-come-first-served queue, and the demand for them.

    Example:
        >>> fields = dict(name="north", chargers=5, waiting_places=3, mean_energy_kwh=30, power_kw=90, qos_target=0.8)
        >>> station = Station(**fields, price_range=(17, 35), arrivals_per_hour=[21, 24, 26])
        >>> station.capacity, station.service_rate, station.session_kwh, station.current_price
        (8, 3.0, 30.0, 17.0)
        >>> station.replace(charger_types=[{"count": 4, "power_kw": 50}, {"count": 1, "power_kw": 150}]).banks
        [(1, 150.0, 1.0), (4, 50.0, 1.0)]
    """

    name: Name
    """The station's name, which no other station of the scenario has."""
    kind: Literal["fast", "wireless", "parking"] = "fast"
    """A fast-charging station, a wireless lane or a car park. It chooses the prices in `costs`, and a wireless lane
    has no waiting places."""
    chargers: Annotated[int, Field(ge=1, le=MAX_CHARGERS)]
    """The number of chargers, of all types together."""
    waiting_places: Annotated[int, Field(ge=0, le=MAX_CHARGERS)] = 0
    """The number of places to wait. A driver who finds every charger and waiting place taken is blocked."""
    mean_service_minutes: Positive | None = None
    """The mean time, in minutes, that a session takes on a charger of `power_kw`."""
    mean_energy_kwh: Positive | None = None
    """The mean energy of a session, in kWh, in place of `mean_service_minutes`. Its time is then energy ÷ power."""
    service: Service = Service()
    """How sessions vary around their mean. By default they are exponential."""
    sessions: Annotated[tuple[SessionGroup, ...], Field(max_length=48)] = ()
    """Stays, charging times and energies by the hour of arrival and the kind of day. They take the place of
    `mean_service_minutes`, `mean_energy_kwh` and `service`."""
    power_kw: Positive
    """The power, in kW, that a charger delivers. With `charger_types`, it is the power at which lengths in minutes are
    stated."""
    efficiency: Efficiency = 1.0
    """The energy that a charger delivers ÷ the energy that it draws."""
    charger_types: Annotated[tuple[ChargerType, ...], Field(max_length=32)] = ()
    """The types of charger, if there are several. Their counts add up to `chargers`, and a driver takes the fastest
    free one."""
    power_cap_kw: Series[Amount] | None = None
    """The most power, in kW, that the chargers may draw together, for all slots or for each. Only the chargers that
    fit under it work, the fastest first."""
    patience_minutes: Positive | None = None
    """The mean time, in minutes, after which a waiting driver gives up. By default nobody does."""
    patience_distribution: Literal["exponential", "fixed"] = "exponential"
    """How patience varies between drivers."""
    qos_target: Share | None = None
    """The lowest acceptable quality of service, from 0 to 1. Give either this or `service_class`."""
    qos_penalty: Amount | None = None
    """The reward lost for each driver of shortfall at this station. By default it is the scenario's `qos.penalty`."""
    service_class: Name | None = None
    """The name of one of the scenario's `classes`, whose target the station takes."""
    price_range: tuple[Amount, Amount]
    """The lowest and the highest price, in money per `price_unit`. The actions −1 and 1 post them."""
    reference_price: Amount | None = None
    """Today's price, at which `arrivals_per_hour` holds and elasticities are measured. By default it is the lowest."""
    price_unit: Literal["hour", "kwh"] = "hour"
    """What a price is for: an hour on the charger, or a kWh delivered."""
    arrivals_per_hour: Profile
    """The mean number of drivers who come in an hour while every station posts its reference price, for each slot."""
    weekend_arrivals_per_hour: Profile | None = None
    """The arrivals per hour on Saturdays and Sundays, for each slot. By default all days are alike."""
    regular_share: Share = 0.0
    """The share of the drivers who come as regularly as a fleet or residents do. The others come at random."""
    price_sensitivity: Series[Rate] = (0.0,)
    """Under linear demand, the arrivals per hour that are lost as the price goes from its lowest to its highest, for
    all slots or for each. Give either this or `elasticity`."""
    cross_sensitivity: ByName[Rate] = Field(default_factory=ByName)
    """Under linear demand, the arrivals per hour that are gained as the named station goes from its lowest price to
    its highest."""
    elasticity: Elasticity = 0.0
    """The per cent of demand that is lost when the station's price rises by 1%. Under linear demand it is measured at
    the reference price."""
    cross_elasticity: ByName[Elasticity] = Field(default_factory=ByName)
    """The per cent of demand that is gained when the named station's price rises by 1%."""
    transfer: ByName[Series[Share]] = Field(default_factory=ByName)
    """Under the overflow rule `transfer`, the share of the drivers blocked here who try the named station, for all
    slots or for each."""
    position_km: tuple[SignedAmount, SignedAmount] | None = None
    """The position (x, y) on a plane, in km."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """The latitude in degrees north. With `longitude`, it takes the place of `position_km`."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """The longitude in degrees east."""
    energy_price_per_kwh: Series[SignedAmount] | None = None
    """What this station pays for a kWh from the grid, for all slots or for each. By default it is the scenario's
    `energy.price_per_kwh`."""
    pv_kw: Series[Amount] = (0.0,)
    """The mean output, in kW, of the station's solar panels, for all slots or for each."""
    export_limit_kw: Amount | None = None
    """The most power, in kW, that the station may feed into the grid. PV above it is curtailed. By default there is no
    limit."""
    battery: Battery | None = None
    """The station's storage, if it has any."""
    operator: Name | None = None
    """The name of the agent that sets this station's price, where the multi-agent environment has one an operator."""
    site: Site = Site()
    """The costs and limits of the station's place, for planners."""

    @property
    def capacity(self) -> int:
        """The number of vehicles that fit, which is the chargers and the waiting places together."""
        return self.chargers + self.waiting_places

    @property
    def current_price(self) -> float:
        """The price at which `arrivals_per_hour` holds: `reference_price`, or else the lowest."""
        return self.price_range[0] if self.reference_price is None else self.reference_price

    @property
    def session_kwh(self) -> float:
        """The mean energy of a session in kWh, whichever fields state it."""
        if self.sessions:
            _, kwh = self._mean_session()
            return kwh
        if self.service.energy_kwh:
            return fmean(self.service.energy_kwh)
        if self.service.minutes:
            return fmean(self.service.minutes) / 60 * self.power_kw
        return self._stated_kwh()

    @property
    def service_rate(self) -> float:
        """The sessions per hour on one charger of `power_kw`, which is 1 ÷ the mean stay in hours."""
        if self.sessions:
            stay_hours, _ = self._mean_session()
            return 1 / stay_hours
        return self.power_kw / self.session_kwh

    @property
    def billed_per_session(self) -> float:
        """The hours or the kWh, according to `price_unit`, for which a mean session pays."""
        return self.session_kwh if self.price_unit == "kwh" else 1 / self.service_rate

    @property
    def banks(self) -> list[tuple[int, float, float]]:
        """The count, the power in kW and the efficiency of each group of identical chargers, the fastest first."""
        if not self.charger_types:
            return [(self.chargers, self.power_kw, self.efficiency)]
        return [
            (group.count, group.power_kw, self.efficiency if group.efficiency is None else group.efficiency)
            for group in sorted(self.charger_types, key=lambda group: group.power_kw, reverse=True)
        ]

    def _stated_kwh(self) -> float:
        """Return the mean energy that `mean_energy_kwh` or `mean_service_minutes` states, or 0 without them."""
        if self.mean_energy_kwh is not None:
            return self.mean_energy_kwh
        if self.mean_service_minutes is not None:
            return self.mean_service_minutes / 60 * self.power_kw
        return 0.0

    def _mean_session(self) -> tuple[float, float]:
        weekend = self.arrivals_per_hour if self.weekend_arrivals_per_hour is None else self.weekend_arrivals_per_hour
        return mean_session(self.sessions, self.arrivals_per_hour, weekend, self.power_kw)

    @model_validator(mode="after")
    def _check_sessions(self) -> Self:
        if not self.sessions:
            return self
        group_by_hour(self.sessions)  # it raises an error unless each hour has one group
        if self.mean_service_minutes or self.mean_energy_kwh or self.service != Service():
            raise ValueError("sessions replaces mean_service_minutes, mean_energy_kwh and service; remove those")
        if self.power_cap_kw is not None and len(set(self.power_cap_kw)) > 1:
            raise ValueError("a falling power cap pauses charging, which sessions cannot do; make the cap constant")
        return self

    @model_validator(mode="after")
    def _check_service(self) -> Self:
        if self.mean_service_minutes and self.mean_energy_kwh:
            raise ValueError("give mean_service_minutes or mean_energy_kwh, not both")
        stated_kwh = self._stated_kwh()
        if not self.session_kwh:
            raise ValueError("give mean_service_minutes (or mean_energy_kwh)")
        if stated_kwh and not math.isclose(stated_kwh, self.session_kwh, rel_tol=0.01):
            raise ValueError("the stated mean differs from the mean of the values in service; leave it out")
        return self

    @model_validator(mode="after")
    def _check_equipment(self) -> Self:
        total = sum(group.count for group in self.charger_types)
        if self.charger_types and total != self.chargers:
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
        return self

    @model_validator(mode="after")
    def _check_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give latitude and longitude together")
        if self.position_km and self.latitude is not None:
            raise ValueError("give position_km or latitude and longitude, not both")
        return self
