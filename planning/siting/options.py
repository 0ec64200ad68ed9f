"""The settings of the siting methods."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.scenario import Amount, Costs, Name, Positive, Table
from planning.town import Drivers
from planning.traffic import Adoption

MOST_CHARGERS = 200
"""The most chargers that `coverage` gives a new station."""

Method = Literal["flow-capture", "refuelling", "profit", "robust", "stochastic", "nominal", "wait-limit", "coverage"]
Count = Annotated[int, Field(ge=0, le=100_000)]
Power = Annotated[float, Field(ge=1, le=2000)]
Chargers = Annotated[int, Field(ge=1, le=MOST_CHARGERS)]


class Offer(Table):
    """The chargers that new stations get, and what drivers pay. The defaults are assumed.

    Example:
        >>> SiteOptions(offer=Offer(fast_kw=150, fast_price=0.6)).offer.fast_kw
        150.0
    """

    fast_kw: Power | None = None
    """Power of a new fast charger. By default it is the first fast one in the catalogue of `costs`, or else 60."""
    parking_kw: Power | None = None
    """Power of a new slow charger. By default it is the first slow one in the catalogue, or else 11."""
    fast_price: Positive = 0.5
    """Today's price of a kWh at fast stations and lanes. A policy may raise it by up to 60%."""
    parking_price: Positive = 0.35
    """Today's price of a kWh at slow chargers. A policy may raise it by up to 60%."""
    max_fast_chargers: Chargers = 8
    """coverage: the most chargers at a new fast station, unless its site has a limit of its own."""
    max_parking_chargers: Chargers = 12
    """coverage: the most chargers at a new slow station, unless its site has a limit of its own."""


class Rollout(Table):
    """The years over which a network is built. Demand stays at the last year's level afterwards.

    Example:
        >>> Rollout(ev_shares=[0.1, 0.2, 0.3], budgets=[500_000]).yearly_budgets
        (500000.0, 500000.0, 500000.0)
    """

    ev_shares: Annotated[tuple[Annotated[float, Field(gt=0, le=1)], ...], Field(min_length=1, max_length=30)]
    """The share of cars that is electric in each year."""
    budgets: tuple[Amount, ...] = ()
    """The money for each year, or one sum for every year. What is not spent lapses. By default there is no limit."""
    public_value_per_kwh: Amount = 0.0
    """What a kWh served is worth to the town beyond its margin. It steers the choice, and is not part of the NPV."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.budgets) not in (0, 1, len(self.ev_shares)):
            raise ValueError(f"budgets has {len(self.budgets)} values; give 1, or one for each of the ev_shares")
        if any(later < earlier for earlier, later in pairwise(self.ev_shares)):
            raise ValueError("ev_shares falls from one year to the next; list the years in order")
        return self

    @property
    def yearly_budgets(self) -> tuple[float, ...]:
        """The budget of each year. It is infinite if `budgets` is empty."""
        if len(self.budgets) == len(self.ev_shares):
            return self.budgets
        each_year = self.budgets[0] if self.budgets else float("inf")
        return tuple(each_year for _ in self.ev_shares)


class SiteOptions(Table):
    """How `site` chooses. A setting whose description starts with the names of methods applies only to those.

    Example:
        >>> SiteOptions(fast=3, parking=10, walk_m=300, drivers={"public_share": 0.6}).drivers.public_share
        0.6
    """

    method: Method = "flow-capture"
    """How to choose. If it is not given, a street map gets `coverage`, and so does a range that no trip exhausts."""
    adoption: Adoption = Adoption()
    """The electric share. A town without a trip table assumes 20% unless `ev_share` is given."""
    time_limit: Positive = 120.0
    """Seconds for the search. Flow capture and refuelling size their stations in what is left, or in 10 seconds."""
    fast: Count | None = None
    """coverage, flow-capture, refuelling: new fast stations. Without any count or budget, coverage builds up to 4 and
    10 slow stations, and flow-capture up to 4 with 3 lanes and 1 lot."""
    wireless: Count | None = None
    """flow-capture: wireless lanes."""
    parking: Count | None = None
    """coverage, flow-capture: new stations with slow chargers, where cars park."""
    budget: Amount | None = None
    """coverage: money for sites and chargers. flow-capture, refuelling: money for the sites without their chargers."""
    range_km: Positive | None = None
    """flow-capture, refuelling: vehicles start with half of this range. By default it is 24 on Nguyen-Dupuis, the
    mean trip of any other trip table, and 300 on a street map."""
    round_trip: bool = False
    """flow-capture: the vehicle must also get back along the same route."""
    max_sites: Annotated[int, Field(ge=1, le=5000)] = 40
    """The candidates to choose among, if they are not listed. Coverage takes up to 1,000 unless this is given."""
    loss: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """coverage, robust, stochastic, nominal: the share of drivers who may find a station full in its busiest hour."""
    gamma: Amount = 1.0
    """robust: how many demand points may be at their highest at once."""
    deviation: Annotated[float, Field(ge=0, le=1)] = 0.3
    """robust, stochastic: how far each point's demand may stray, as a share of it."""
    linear_rule: bool = False
    """robust, stochastic, nominal: the paper's rule for a station's capacity, in place of Erlang B."""
    max_wait_minutes: Positive = 30.0
    """wait-limit: the longest mean wait at the worst moment."""
    customer: Literal["vehicle", "kwh"] = "vehicle"
    """wait-limit: what queues. Tang et al. queue units of energy, which promises shorter waits."""
    assumptions: Literal["shared", "paper"] = "shared"
    """With `shared`, every method plans for the same `drivers`, `offer` and `costs`. With `paper`, a method takes the
    sessions and costs of its paper. Giving `adoption.charges_per_trip` or `adoption.parking_share` implies `paper`."""
    drivers: Drivers = Drivers()
    """How much the electric cars charge in public, and when."""
    offer: Offer = Offer()
    """The new chargers and their prices to drivers."""
    costs: Costs = Costs()
    """What sites and chargers cost. They are written into the plan."""
    walk_m: Annotated[float, Field(gt=0, le=10_000)] = 400.0
    """The longest walk along the streets between a slow charger and where the driver is going."""
    drive_minutes: Annotated[float, Field(gt=0, le=600)] | None = None
    """The longest drive to a fast station at the speed limits. By default it is 5, or two typical links if longer."""
    snap_m: Positive = 250.0
    """A listed site that is further than this from the streets is left out, and named in the notes."""
    own: tuple[Name, ...] = ()
    """The operators whose listed stations are one's own. The others are then competitors. By default all are own."""
    district_floor: Annotated[float, Field(ge=0, le=1)] = 0.0
    """coverage: the share of each district's demand that must be served, for the kinds of station being built."""
    rollout: Rollout | None = None
    """coverage: build over several years, for the highest net present value."""
    compare: tuple[Method, ...] = ()
    """Other methods to run as well. Every plan is then simulated on the same drivers."""

    @property
    def follows_paper(self) -> bool:
        """Whether the method takes the sessions and costs of its paper, as `assumptions` describes."""
        if "assumptions" in self.model_fields_set:
            return self.assumptions == "paper"
        usual = Adoption()
        given = (self.adoption.charges_per_trip, self.adoption.parking_share)
        return given != (usual.charges_per_trip, usual.parking_share)


_CAPTURE = ("flow-capture", "refuelling")
_LOSS = ("robust", "stochastic", "nominal")
METHODS_OF = {
    "fast": ("coverage", *_CAPTURE),
    "wireless": ("flow-capture",),
    "parking": ("coverage", "flow-capture"),
    "budget": ("coverage", *_CAPTURE),
    "range_km": _CAPTURE,
    "round_trip": ("flow-capture",),
    "max_sites": ("coverage", "profit", *_LOSS, "wait-limit"),
    "loss": ("coverage", *_LOSS),
    "gamma": ("robust",),
    "deviation": ("robust", "stochastic"),
    "linear_rule": _LOSS,
    "max_wait_minutes": ("wait-limit",),
    "customer": ("wait-limit",),
}
"""For each setting that only some methods use, those methods."""
