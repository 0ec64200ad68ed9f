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

Variation = Annotated[float, Field(ge=0, le=2)]
Neighbours = Annotated[int, Field(ge=1, le=1000)]


class Qos(Table):
    """Quality of service: Q = 1 − w·blocked/arrivals − (1 − w)·delayed/arrivals (Abdalrahman 4.4)."""

    blocking_weight: Share = 0.75
    """w; delay weighs the rest."""
    margin: Share = 0.02
    """Added to the targets in the `utilization` objective."""
    penalty: Amount = 2.0
    """Per driver of shortfall: in drivers under `throughput`, in money under `profit` and `grid`."""


class ServiceClass(Table):
    """A level of service that stations announce. Demand follows the announcement (Abdalrahman 4.1)."""

    name: Name
    """What a station's `service_class` refers to."""
    qos_target: Share
    """The announced quality."""
    quality_sensitivity: Rate = 0.0
    """Arrivals per hour that each station of the class gains, times the class's target."""
    cross_quality_sensitivity: ByName[Rate] = Field(default_factory=ByName)
    """Arrivals per hour that each station of the class loses, times the named class's target."""
    min_throughput: Share | None = None
    """Sizing target for the stations of this class together."""
    max_wait_minutes: Amount | None = None
    """Sizing target for the stations of this class together."""


class Demand(Table):
    """How arrival rates respond to prices and vary from day to day."""

    model: Literal["linear", "constant-elasticity", "logit"] = "linear"
    """The response to prices."""
    daily_cv: Variation = 0.0
    """Standard deviation of a lognormal factor of mean 1, drawn each day for the whole network."""
    station_daily_cv: Variation = 0.0
    """The same, drawn for each station apart."""
    daily_levels: Annotated[tuple[Annotated[float, Field(ge=0, le=100)], ...], Field(max_length=1000)] = ()
    """Factors on the whole network's demand, of which one is drawn each day. All are equally likely."""
    elasticity_range: tuple[Elasticity, Elasticity] | None = None
    """The lowest and highest plausible value of the stations' mean elasticity. Training draws from this range."""
    draw_elasticity: bool = False
    """Draw the elasticity evenly from its range in every episode, also outside training."""
    return_share: Share = 0.0
    """The share of the drivers put off by a price above the reference price who come back to the station later."""
    return_hours: Annotated[float, Field(ge=0.01, le=336)] = 6.0
    """Their mean delay at the reference price. A lower price brings them back sooner, and a higher one later."""
    price_weight: Amount = 0.0
    """Logit: utility lost per unit of money that a mean session costs."""
    distance_weight_per_km: Amount = 1.0
    """Logit: utility lost per km from the driver's own station."""
    stay_away_share: Annotated[float, Field(ge=0, le=0.999)] = 0.2
    """Logit: share of potential drivers who charge nowhere at the lowest prices."""
    max_neighbours: Neighbours = 8
    """Logit: how many of the nearest other stations a driver considers."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.elasticity_range and self.elasticity_range[0] > self.elasticity_range[1]:
            raise ValueError("elasticity_range is [lowest, highest]; swap the two")
        if self.draw_elasticity and not self.elasticity_range:
            raise ValueError("draw_elasticity needs a range to draw from; add elasticity_range")
        return self


class PriceRules(Table):
    """An operator's rules for prices. The simulator posts the allowed price nearest to the one that a policy asks."""

    bands: Annotated[int, Field(ge=2, le=100)] | Annotated[tuple[Amount, ...], Field(max_length=100)] | None = None
    """The prices that may be posted, or how many of them lie evenly over each station's range."""
    round_to: Positive | None = None
    """Prices are multiples of this amount, such as 0.01."""
    max_step: Positive | None = None
    """The largest change of a station's price from one slot to the next."""
    cap: Amount | None = None
    """No price is above this one."""

    def limits(self, price_range: tuple[float, float]) -> tuple[float, float]:
        """The lowest and the highest price that the cap and the rounding leave of a station's range."""
        low, high = price_range[0], price_range[1] if self.cap is None else min(price_range[1], self.cap)
        if unit := self.round_to:
            low, high = unit * math.ceil(low / unit - 1e-9), unit * math.floor(high / unit + 1e-9)
        return round(low, 12), round(high, 12)

    def band_prices(self, price_range: tuple[float, float]) -> list[float]:
        """The bands that a station with this range can post, in rising order. Without bands the list is empty."""
        low, high = self.limits(price_range)
        if isinstance(self.bands, int):
            prices = [low + (high - low) * band / (self.bands - 1) for band in range(self.bands)]
        else:
            prices = list(self.bands or ())
        if unit := self.round_to:
            prices = [unit * round(price / unit) for price in prices]
        return sorted({round(price, 12) for price in prices if low - 1e-9 <= price <= high + 1e-9})


class FittedTo(Table):
    """The part of a log that a scenario was fitted to. `evcs validate` compares with it by default."""

    first: datetime.date
    """The first day."""
    until: datetime.date
    """The day after the last."""
    growth: Annotated[float, Field(ge=0)] = 1.0
    """The scenario's demand as a multiple of the log's."""


class Overflow(Table):
    """What blocked drivers do."""

    rule: Literal["leave", "transfer", "nearest", "logit"] = "leave"
    """Leave; try one station by `transfer`; go to the nearest with room; or keep choosing by distance."""
    speed_kmh: Positive = 30.0
    """Travel time is distance ÷ speed; without distances it is zero."""
    distance_weight_per_km: Amount = 1.0
    """`logit`: a station is chosen in proportion to exp(−weight × km)."""
    max_distance_km: Positive | None = None
    """`nearest`, `logit`: stations further away are not considered."""
    max_neighbours: Neighbours = 20
    """`nearest`, `logit`: how many of the nearest stations are considered."""
    max_moves: Annotated[int, Field(ge=1, le=1000)] = 20
    """`nearest`, `logit`: a driver blocked again after this many moves leaves."""


class Energy(Table):
    """What electricity costs, and what the shared feeder can carry."""

    price_per_kwh: Series[SignedAmount] = (0.0,)
    """Paid for imports; it may be negative."""
    export_price_per_kwh: SignedAmount = 0.0
    """Earned for surplus PV."""
    demand_charge_per_kw: Amount = 0.0
    """Paid each episode on each station's highest mean import of a slot."""
    feeder_headroom_kw: Series[Amount] | None = None
    """Net import of all stations that the feeder has room for. The `grid` objective needs it."""
    overload_penalty_per_kwh: Amount = 1.0
    """Charged by the `grid` objective on energy above the headroom."""
