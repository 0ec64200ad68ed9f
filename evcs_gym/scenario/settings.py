"""The tables of a scenario that apply to the whole network."""

import datetime
import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.scenario.fields import (
    Amount,
    ByName,
    Elasticity,
    Name,
    Positive,
    Rate,
    Series,
    Share,
    SignedAmount,
    Table,
)

EVIDENCE_RANGE = (0.35, 1.0)
"""The elasticities that published evidence makes plausible; docs/response.md gives the sources."""

_ROUNDING_ERROR = 1e-9
_PRICE_DIGITS = 12  # so that 3 × 0.1 is 0.3

Variation = Annotated[float, Field(ge=0, le=2)]
Neighbours = Annotated[int, Field(ge=1, le=1000)]


class Qos(Table):
    """How quality of service (QoS) is measured, and what it costs to miss a station's target.

    A slot's QoS is Q = 1 − w·blocked/arrivals − (1 − w)·delayed/arrivals (Abdalrahman, equation 4.4). Its shortfall,
    in drivers, is arrivals × max(0, target − Q).

    Example:
        >>> Qos(blocking_weight=1.0, penalty=5)  # only the drivers who are turned away count
        Qos(blocking_weight=1.0, margin=0.02, penalty=5.0)
    """

    blocking_weight: Share = 0.75
    """The weight w, from 0 to 1, of a driver who is turned away. A driver who must wait weighs 1 − w."""
    margin: Share = 0.02
    """The QoS that the `utilization` objective adds to each station's target, to be on the safe side."""
    penalty: Amount = 2.0
    """The reward lost for each driver of shortfall: in drivers under `throughput`, in money under `profit` and
    `grid`."""


class ServiceClass(Table):
    """A level of service that several stations announce, and that demand follows (Abdalrahman, equation 4.1).

    Example:
        >>> gold = ServiceClass(name="gold", qos_target=0.9, quality_sensitivity=3)
        >>> gold.quality_sensitivity * gold.qos_target  # arrivals per hour that each of its stations gains
        2.7
    """

    name: Name
    """The name that a station's `service_class` refers to."""
    qos_target: Share
    """The quality of service, from 0 to 1, that the class announces. It is the target of each of its stations."""
    quality_sensitivity: Rate = 0.0
    """Each station of the class gains this many arrivals per hour, times the class's target."""
    cross_quality_sensitivity: ByName[Rate] = Field(default_factory=ByName)
    """For each other class by name: each station of this class loses so many arrivals per hour, times that class's
    target."""
    min_throughput: Share | None = None
    """A target for sizing: the lowest share of drivers that the stations of this class together must admit."""
    max_wait_minutes: Amount | None = None
    """A target for sizing: the longest mean wait, in minutes, at the stations of this class together."""


class Demand(Table):
    """How arrival rates respond to prices, and how they vary from day to day. Each station states its own rates.

    Example:
        >>> demand = Demand(model="constant-elasticity", daily_cv=0.2, elasticity_range=(0.4, 1.0))
        >>> demand.elasticity_range, demand.draw_elasticity
        ((0.4, 1.0), False)
    """

    model: Literal["linear", "constant-elasticity", "logit"] = "linear"
    """The form of the response to prices: a straight line, a power of the price, or a choice among nearby stations."""
    daily_cv: Variation = 0.0
    """The standard deviation of a lognormal factor of mean 1 on the whole network's demand, drawn each day."""
    station_daily_cv: Variation = 0.0
    """The standard deviation of a lognormal factor of mean 1 on each station's own demand, drawn each day."""
    daily_levels: Annotated[tuple[Annotated[float, Field(ge=0, le=100)], ...], Field(max_length=1000)] = ()
    """Factors on the whole network's demand, of which one is drawn each day. All are equally likely."""
    elasticity_range: tuple[Elasticity, Elasticity] | None = None
    """The lowest and highest plausible value of the stations' mean elasticity. Training draws from this range."""
    draw_elasticity: bool = False
    """Whether every episode draws the elasticity evenly from `elasticity_range`, also outside training."""
    return_share: Share = 0.0
    """The share of the drivers put off by a price above the reference price who come back to the station later."""
    return_hours: Annotated[float, Field(ge=0.01, le=336)] = 6.0
    """The mean time, in hours, after which such drivers come back while the reference price is posted. A lower price
    brings them back sooner, and a higher one later."""
    price_weight: Amount = 0.0
    """Under logit demand, the utility that a driver loses for each unit of money that a mean session costs."""
    distance_weight_per_km: Amount = 1.0
    """Under logit demand, the utility that a driver loses for each km from the driver's own station."""
    stay_away_share: Annotated[float, Field(ge=0, le=0.999)] = 0.2
    """Under logit demand, the share of potential drivers who charge nowhere at the lowest prices."""
    max_neighbours: Neighbours = 8
    """Under logit demand, how many of the nearest other stations a driver considers."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.elasticity_range and self.elasticity_range[0] > self.elasticity_range[1]:
            raise ValueError("elasticity_range is [lowest, highest]; swap the two")
        if self.draw_elasticity and not self.elasticity_range:
            raise ValueError("draw_elasticity needs a range to draw from; add elasticity_range")
        return self


class PriceRules(Table):
    """An operator's rules for prices. The simulator posts the allowed price nearest to the one that a policy asks for.

    All amounts are in the unit of the stations' prices, which is money per hour or per kWh.

    Example:
        >>> rules = PriceRules(bands=3, round_to=0.01, cap=0.5)
        >>> rules.limits((0.244, 0.6)), rules.band_prices((0.3, 0.6))
        ((0.25, 0.5), [0.3, 0.4, 0.5])
    """

    bands: Annotated[int, Field(ge=2, le=100)] | Annotated[tuple[Amount, ...], Field(max_length=100)] | None = None
    """The only prices that may be posted: a list of them, or how many lie evenly over each station's range."""
    round_to: Positive | None = None
    """Every price is a multiple of this amount, such as 0.01."""
    max_step: Positive | None = None
    """The largest amount by which a station's price may change from one slot to the next."""
    cap: Amount | None = None
    """The highest price that any station may post."""

    def limits(self, price_range: tuple[float, float]) -> tuple[float, float]:
        """Return the lowest and the highest price that the cap and the rounding leave of a station's `price_range`."""
        low, high = price_range
        if self.cap is not None:
            high = min(high, self.cap)
        if self.round_to is not None:
            low = self.round_to * math.ceil(low / self.round_to - _ROUNDING_ERROR)
            high = self.round_to * math.floor(high / self.round_to + _ROUNDING_ERROR)
        return round(low, _PRICE_DIGITS), round(high, _PRICE_DIGITS)

    def band_prices(self, price_range: tuple[float, float]) -> list[float]:
        """Return the bands that a station with this `price_range` can post, in rising order, or [] without bands."""
        if self.bands is None:
            return []
        low, high = self.limits(price_range)
        if isinstance(self.bands, int):
            prices = [low + (high - low) * band / (self.bands - 1) for band in range(self.bands)]
        else:
            prices = list(self.bands)
        if self.round_to is not None:
            prices = [self.round_to * round(price / self.round_to) for price in prices]
        allowed = [price for price in prices if low - _ROUNDING_ERROR <= price <= high + _ROUNDING_ERROR]
        return sorted({round(price, _PRICE_DIGITS) for price in allowed})


class FittedTo(Table):
    """The part of a log that a scenario was fitted to. `evcs validate` compares with it by default.

    Example:
        >>> period = FittedTo(first="2024-01-01", until="2024-02-01")
        >>> (period.until - period.first).days
        31
    """

    first: datetime.date
    """The first day of the period."""
    until: datetime.date
    """The day after the last day of the period."""
    growth: Annotated[float, Field(ge=0)] = 1.0
    """The scenario's demand as a multiple of the log's."""


class Overflow(Table):
    """What drivers do when they find every charger and waiting place of a station taken.

    Example:
        >>> import evcs_gym
        >>> evcs_gym.synthetic_city(5, overflow=Overflow(rule="nearest", max_distance_km=2)).overflow.rule
        'nearest'
    """

    rule: Literal["leave", "transfer", "nearest", "logit"] = "leave"
    """With `leave` they give up. With `transfer` they try one other station, by the station's `transfer` shares. With
    `nearest` they drive to the nearest one that has room. With `logit` they keep choosing at random by distance."""
    speed_kmh: Positive = 30.0
    """The speed, in km/h, at which they drive on. Without positions or distances the drive takes no time."""
    distance_weight_per_km: Amount = 1.0
    """Under `logit`, a station is chosen in proportion to exp(−this weight × its distance in km)."""
    max_distance_km: Positive | None = None
    """Under `nearest` and `logit`, the longest drive, in km, to the next station. By default there is no limit."""
    max_neighbours: Neighbours = 20
    """Under `nearest` and `logit`, how many of the nearest stations a driver considers."""
    max_moves: Annotated[int, Field(ge=1, le=1000)] = 20
    """Under `nearest` and `logit`, a driver who is blocked again after this many moves gives up."""


class Energy(Table):
    """What electricity costs, and what the feeder that supplies all stations can carry.

    Example:
        >>> night_and_day = Energy(price_per_kwh=[0.08] * 7 + [0.14] * 17)
        >>> night_and_day.price_per_kwh[6:8], Energy(price_per_kwh=0.1).price_per_kwh
        ((0.08, 0.14), (0.1,))
    """

    price_per_kwh: Series[SignedAmount] = (0.0,)
    """What a station pays for a kWh from the grid, for all slots or for each. It may be negative."""
    export_price_per_kwh: SignedAmount = 0.0
    """What a station earns for a kWh that it feeds into the grid."""
    demand_charge_per_kw: Amount = 0.0
    """What a station pays in each episode for each kW of its highest mean import in a slot."""
    feeder_headroom_kw: Series[Amount] | None = None
    """The net import, in kW, that the feeder can carry for all stations together, for all slots or for each. The `grid`
    objective needs it."""
    overload_penalty_per_kwh: Amount = 1.0
    """What the `grid` objective charges for a kWh above the headroom."""
