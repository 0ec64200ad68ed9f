"""What a network costs, and the limits of its sites. Planners read these tables; the simulator does not."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcs_gym.scenario.fields import MAX_CHARGERS, Amount, Efficiency, Name, Positive, Share, Table

Kind = Literal["fast", "wireless", "parking"]
Years = Annotated[int, Field(ge=1, le=100)]
Count = Annotated[int, Field(ge=0, le=MAX_CHARGERS)]
Money = Annotated[float, Field(ge=0, le=1e15)]


class KindCosts(Table):
    """The prices for one kind of station. A price that is left out takes its assumed default."""

    site: Amount | None = None
    """Cost of opening a site, with an ordinary grid connection."""
    charger: Amount | None = None
    """Installed cost of a charger whose power is not in the catalogue."""
    waiting_place: Amount | None = None
    """Cost of one waiting place."""


ASSUMED_PRICES = {
    "fast": {"site": 100_000.0, "charger": 40_000.0, "waiting_place": 4_000.0},
    "wireless": {"site": 150_000.0, "charger": 30_000.0, "waiting_place": 0.0},
    "parking": {"site": 20_000.0, "charger": 5_000.0, "waiting_place": 2_000.0},
}
"""Round figures in US dollars, for the prices that a scenario does not give."""


class ChargerModel(Table):
    """One entry of the charger catalogue. It prices every charger of its power."""

    power_kw: Positive
    """Power delivered to the vehicle."""
    cost: Amount
    """Installed cost of one charger."""
    kind: Kind | None = None
    """The kind of station that the entry is for. By default it is for all kinds."""
    maintenance_per_year: Amount | None = None
    """Yearly maintenance of one charger. By default it is `maintenance_share` of the cost."""
    efficiency: Efficiency | None = None
    """Energy delivered ÷ energy drawn, for planners that choose among the entries."""


class Upgrade(Table):
    """A reinforcement of one line or transformer of the feeder."""

    branch: Name
    """The line or transformer, as the grid planner names it."""
    added_kva: Amount
    """The capacity added, in all."""
    cost: Money
    """The part of its cost that the stations cause and pay."""
    feeder_cost: Money = 0.0
    """The part that the feeder needs without any station. It is shown apart and never charged to the stations."""


class Costs(Table):
    """What the network costs to build and to run, apart from the energy prices in `Scenario.energy`.

    A station's own `site` table takes precedence over the prices here. Money is in constant prices, before tax.

    Example:
        >>> costs = Costs(currency="EUR", chargers=[{"power_kw": 150, "cost": 70_000}])
        >>> costs.charger_price("fast", 150), costs.charger_price("fast", 50)
        (70000.0, 40000.0)
    """

    currency: Name = "USD"
    """The currency of every price and cost in the scenario. It is a label: the defaults are not converted."""
    years: Years = 10
    """Years over which the investment must pay back. Nothing is replaced in them or sold after them. Assumed."""
    interest: Share = 0.05
    """The real discount rate a year. Assumed."""
    demand_growth: Annotated[float, Field(ge=-0.5, le=1)] = 0.0
    """Growth of demand a year, from the second year on, in an appraisal."""
    fast: KindCosts = KindCosts()
    """Prices at fast stations. Assumed: 100,000 a site, 40,000 a charger and 4,000 a waiting place."""
    wireless: KindCosts = KindCosts()
    """Prices of wireless lanes. Assumed: 150,000 a site and 30,000 a charger."""
    parking: KindCosts = KindCosts()
    """Prices at car parks. Assumed: 20,000 a site, 5,000 a charger and 2,000 a waiting place."""
    chargers: Annotated[tuple[ChargerModel, ...], Field(max_length=1000)] = ()
    """The charger catalogue: prices by power."""
    maintenance_share: Share = 0.03
    """Yearly maintenance of a charger, new or existing, as a share of its price. Assumed."""
    connection_per_kw: Amount = 0.0
    """Cost of each new kW of a site's grid connection, beyond what the site's price includes."""
    demand_charge_per_kw_month: Amount = 0.0
    """Paid each month on each station's highest mean import of a slot."""
    transformer_per_kva: Amount = 788.0
    """Cost of enlarging a substation or another transformer (Abdalrahman's thesis, Table 3.1)."""
    line_per_kva_km: Amount = 120.0
    """Cost of reinforcing a line (Abdalrahman's thesis, Table 3.1)."""
    upgrades: tuple[Upgrade, ...] = ()
    """The reinforcements of the feeder that the plan needs. The grid planner writes them."""
    storage_per_kw: Amount = 175.0
    """Cost of a battery's power (Abdalrahman's thesis, Table 3.1)."""
    storage_per_kwh: Amount = 305.0
    """Cost of a battery's nominal capacity (Abdalrahman's thesis, Table 3.1)."""
    storage_upkeep_per_kwh: Amount = 15.0
    """Yearly maintenance of a battery's nominal capacity (Abdalrahman's thesis, Table 3.1)."""
    pv_per_kw: Amount = 2500.0
    """Installed cost of a kW of peak PV power (Rouhani's thesis, section 4.3)."""
    pv_upkeep_per_kw: Amount = 20.0
    """Yearly maintenance of a kW of peak PV power. Assumed."""
    pv_m2_per_kw: Positive = 5.0
    """Area that a kW of peak PV power takes, in m². Assumed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        entries = [(model.kind, model.power_kw) for model in self.chargers]
        if len(set(entries)) < len(entries):
            raise ValueError("chargers lists one kind and power twice; remove one of the entries")
        return self

    @property
    def annuity(self) -> float:
        """What 1 a year is worth today, when it is paid at the end of each of the `years`."""
        return sum((1 + self.interest) ** -year for year in range(1, self.years + 1))

    @property
    def days(self) -> float:
        """What 1 a day is worth today. Capital divided by this is its cost a day."""
        return 365 * self.annuity

    def price(self, kind: str, item: Literal["site", "charger", "waiting_place"]) -> float:
        """Return the price of a site, a charger or a waiting place for one kind of station."""
        given = getattr(getattr(self, kind), item)
        return ASSUMED_PRICES[kind][item] if given is None else given

    def charger_model(self, kind: str, power_kw: float) -> ChargerModel | None:
        """Return the catalogue's entry for this power, if any. An entry for this kind precedes one for all kinds."""
        fitting = [m for m in self.chargers if m.kind in (kind, None) and math.isclose(m.power_kw, power_kw)]
        return min(fitting, key=lambda model: model.kind is None, default=None)

    def charger_price(self, kind: str, power_kw: float) -> float:
        """Return the catalogue's price of a charger of this power, or else the price for its kind of station."""
        model = self.charger_model(kind, power_kw)
        return model.cost if model else self.price(kind, "charger")


class Site(Table):
    """What planners need to know about a station's place. The simulator ignores it.

    Whatever the station has and this table does not list as existing is bought. The exception is PV without a
    `pv_peak_kw`, whose size is unknown: it counts as existing.
    """

    node: Name | None = None
    """The road node, or `from→to` for a lane."""
    bus: Name | None = None
    """The bus of the feeder."""
    competitor: bool = False
    """The station is somebody else's. It draws drivers, but none of its costs or earnings are counted."""
    fixed_cost: Amount | None = None
    """Cost of opening the site, unless it has existing chargers. By default it is the price in `costs`."""
    charger_cost: Amount | None = None
    """Cost of one charger of the station's `power_kw`. By default it is the price in `costs`."""
    waiting_place_cost: Amount | None = None
    """Cost of one waiting place. By default it is the price in `costs`."""
    planned_price: Amount | None = None
    """The flat price that a study recommends. An appraisal without a policy uses it in place of today's price."""
    rent_per_year: Amount = 0.0
    """Rent and other fixed costs of running the site."""
    existing_chargers: Count = 0
    """Chargers that are kept and not paid for. Among mixed types, they are those nearest the station's `power_kw`."""
    existing_waiting_places: Count = 0
    """Waiting places that are not paid for."""
    share_without_plan: Amount | None = None
    """For an existing station that loses drivers to the plan's new sites, or gains some: the energy that drivers would
    want here if nothing were built, as a share of what they want at all own stations in the plan. An appraisal compares
    the plan with that demand. By default the station has the same drivers with and without the plan."""
    connection_kw: Amount | None = None
    """Size of the grid connection. By default it is what all the chargers draw together."""
    existing_connection_kw: Amount | None = None
    """Connection that is not paid for. By default it is what the existing chargers draw together."""
    existing_storage_kwh: Amount = 0.0
    """Usable battery capacity that is not paid for."""
    existing_storage_kw: Amount = 0.0
    """Battery power that is not paid for."""
    storage_usable_share: Annotated[float, Field(ge=0.1, le=1)] = 1.0
    """The battery's usable capacity ÷ its nominal capacity, which is what is paid for."""
    pv_peak_kw: Amount | None = None
    """Peak power of the panels whose output is the station's `pv_kw`."""
    existing_pv_peak_kw: Amount = 0.0
    """Peak PV power that is not paid for."""
    pv_area_m2: Amount | None = None
    """Area of roof or canopy that all the panels together must fit on."""
    max_chargers: Annotated[int, Field(ge=1, le=MAX_CHARGERS)] = MAX_CHARGERS
    """The most chargers that fit."""
    max_waiting_places: Count = 10
    """The most waiting places that fit."""
    max_power_kw: Positive | None = None
    """Rating of the transformer, which all chargers together must stay under."""
    min_throughput: Share | None = None
    """Lowest share of drivers admitted, as a sizing target for this station alone."""
    max_wait_minutes: Amount | None = None
    """Longest mean wait, as a sizing target for this station alone."""
