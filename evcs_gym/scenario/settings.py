"""The tables of a scenario that apply to the whole network."""

from typing import Annotated, Literal

from pydantic import Field

from evcs_gym.scenario.fields import Amount, ByName, Name, Positive, Rate, Series, Share, SignedAmount, Table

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
    price_weight: Amount = 0.0
    """Logit: utility lost per unit of money that a mean session costs."""
    distance_weight_per_km: Amount = 1.0
    """Logit: utility lost per km from the driver's own station."""
    stay_away_share: Annotated[float, Field(ge=0, le=0.999)] = 0.2
    """Logit: share of potential drivers who charge nowhere at the lowest prices."""
    max_neighbours: Neighbours = 8
    """Logit: how many of the nearest other stations a driver considers."""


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
