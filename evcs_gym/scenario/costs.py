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
    """What one kind of station costs to build. A price that is left out takes its assumed default.

    Example:
        >>> costs = Costs(fast=KindCosts(charger=55_000))
        >>> costs.price("fast", "charger"), costs.price("fast", "site")
        (55000.0, 100000.0)
    """

    site: Amount | None = None
    """The cost of opening a site, with an ordinary grid connection."""
    charger: Amount | None = None
    """The installed cost of a charger whose power is not in the catalogue."""
    waiting_place: Amount | None = None
    """The cost of one waiting place."""


ASSUMED_PRICES = {
    "fast": {"site": 100_000.0, "charger": 40_000.0, "waiting_place": 4_000.0},
    "wireless": {"site": 150_000.0, "charger": 30_000.0, "waiting_place": 0.0},
    "parking": {"site": 20_000.0, "charger": 5_000.0, "waiting_place": 2_000.0},
}
"""Round figures in US dollars, for the prices that a scenario does not give."""


class ChargerModel(Table):
    """One entry of the charger catalogue in `Costs.chargers`. It prices every charger of its power.

    Example:
        >>> Costs(chargers=[ChargerModel(power_kw=150, cost=70_000)]).charger_model("fast", 150).cost
        70000.0
    """

    power_kw: Positive
    """The power, in kW, that the charger delivers to the vehicle."""
    cost: Amount
    """The installed cost of one charger."""
    kind: Kind | None = None
    """The kind of station that the entry is for. By default it is for all kinds."""
    maintenance_per_year: Amount | None = None
    """The yearly cost of maintaining one charger. By default it is `maintenance_share` of its cost."""
    efficiency: Efficiency | None = None
    """The energy delivered ÷ the energy drawn, for planners that choose among the entries."""


class Upgrade(Table):
    """A reinforcement of one line or transformer of the feeder.

    Example:
        >>> Upgrade(branch="substation", added_kva=250, cost=197_000).feeder_cost
        0.0
    """

    branch: Name
    """The line or transformer, as the grid planner names it."""
    added_kva: Amount
    """The capacity, in kVA, that is added in all."""
    cost: Money
    """The part of its cost that the stations cause and pay."""
    feeder_cost: Money = 0.0
    """The part of its cost that would arise without any station. It is shown apart, and never charged to them."""


class Costs(Table):
    """What the network costs to build and to run, apart from the energy prices in `Scenario.energy`.

    A station's own `site` table takes precedence over the prices here. Money is in constant prices, before tax.

    Example:
        >>> costs = Costs(currency="EUR", chargers=[{"power_kw": 150, "cost": 70_000}])
        >>> costs.charger_price("fast", 150), costs.charger_price("fast", 50)
        (70000.0, 40000.0)
        >>> round(costs.annuity, 2)  # of 10 years at 5%
        7.72
    """

    currency: Name = "USD"
    """The currency of every price and cost in the scenario. It is a label: the defaults are not converted."""
    years: Years = 10
    """The years over which the investment must pay back. Nothing is replaced in them or sold after them. The default
    is an assumption."""
    interest: Share = 0.05
    """The real discount rate a year, as a share: 0.05 is 5%. The default is an assumption."""
    demand_growth: Annotated[float, Field(ge=-0.5, le=1)] = 0.0
    """The share by which demand grows in each year of an appraisal, from the second year on."""
    fast: KindCosts = KindCosts()
    """The prices at fast stations. The defaults assume 100,000 a site, 40,000 a charger and 4,000 a waiting place."""
    wireless: KindCosts = KindCosts()
    """The prices of wireless lanes. The defaults assume 150,000 a site and 30,000 a charger."""
    parking: KindCosts = KindCosts()
    """The prices at car parks. The defaults assume 20,000 a site, 5,000 a charger and 2,000 a waiting place."""
    chargers: Annotated[tuple[ChargerModel, ...], Field(max_length=1000)] = ()
    """The charger catalogue, which prices chargers by their power. It takes precedence over the prices by kind."""
    maintenance_share: Share = 0.03
    """The yearly maintenance of a new or existing charger, as a share of its price. The default is an assumption."""
    connection_per_kw: Amount = 0.0
    """The cost of each new kW of a site's grid connection, beyond what the site's price includes."""
    demand_charge_per_kw_month: Amount = 0.0
    """What a station pays each month for each kW of its highest mean import in a slot."""
    transformer_per_kva: Amount = 788.0
    """The cost of each kVA added to a transformer. The default is from Abdalrahman's thesis, Table 3.1."""
    line_per_kva_km: Amount = 120.0
    """The cost of each kVA added to a km of line. The default is from Abdalrahman's thesis, Table 3.1."""
    upgrades: tuple[Upgrade, ...] = ()
    """The reinforcements of the feeder that the plan needs. The grid planner writes them."""
    storage_per_kw: Amount = 175.0
    """The cost of each kW of a battery's power. The default is from Abdalrahman's thesis, Table 3.1."""
    storage_per_kwh: Amount = 305.0
    """The cost of each kWh of a battery's nominal capacity. The default is from Abdalrahman's thesis, Table 3.1."""
    storage_upkeep_per_kwh: Amount = 15.0
    """The yearly cost of maintaining each nominal kWh. The default is from Abdalrahman's thesis, Table 3.1."""
    pv_per_kw: Amount = 2500.0
    """The installed cost of a kW of peak PV power. The default is from Rouhani's thesis, section 4.3."""
    pv_upkeep_per_kw: Amount = 20.0
    """The yearly cost of maintaining a kW of peak PV power. The default is an assumption."""
    pv_m2_per_kw: Positive = 5.0
    """The area, in m², that a kW of peak PV power takes. The default is an assumption."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        entries = [(model.kind, model.power_kw) for model in self.chargers]
        if len(set(entries)) < len(entries):
            raise ValueError("chargers lists one kind and power twice; remove one of the entries")
        return self

    @property
    def annuity(self) -> float:
        """The present value of one unit of money that is paid at the end of each of the `years`."""
        return sum((1 + self.interest) ** -year for year in range(1, self.years + 1))

    @property
    def days(self) -> float:
        """The present value of one unit of money a day over the `years`. An investment ÷ this is its cost a day."""
        return 365 * self.annuity

    def price(self, kind: str, item: Literal["site", "charger", "waiting_place"]) -> float:
        """Return the price of one item at one kind of station, as it is given or else as it is assumed.

        Args:
            kind: "fast", "wireless" or "parking".
            item: "site", "charger" or "waiting_place".
        """
        given = getattr(getattr(self, kind), item)
        return ASSUMED_PRICES[kind][item] if given is None else given

    def charger_model(self, kind: str, power_kw: float) -> ChargerModel | None:
        """Return the catalogue's entry for a charger, or None if it has none.

        Args:
            kind: The kind of station. An entry for this kind takes precedence over one for all kinds.
            power_kw: The charger's power.
        """
        for wanted in (kind, None):
            for model in self.chargers:
                if model.kind == wanted and math.isclose(model.power_kw, power_kw):
                    return model
        return None

    def charger_price(self, kind: str, power_kw: float) -> float:
        """Return the catalogue's price of a charger of `power_kw`, or else the price for its `kind` of station."""
        model = self.charger_model(kind, power_kw)
        return model.cost if model else self.price(kind, "charger")


class Site(Table):
    """The place of one station: what it costs, what stands there already, and what fits. Only planners read it.

    Whatever the station has and this table does not list as existing is bought. The exception is PV without a
    `pv_peak_kw`, whose size is unknown: it counts as existing. The candidate places of a siting plan are another
    class, `planning.siting.Sites`.

    Example:
        >>> site = Site(existing_chargers=2, max_chargers=6, rent_per_year=12_000)
        >>> site.max_chargers - site.existing_chargers
        4
    """

    node: Name | None = None
    """The name of the station's node in the road network, or `from→to` for a lane."""
    bus: Name | None = None
    """The name of the feeder's bus that the station is connected to."""
    competitor: bool = False
    """Whether the station is somebody else's. It then draws drivers, but none of its costs or earnings are counted."""
    fixed_cost: Amount | None = None
    """The cost of opening the site, unless it has existing chargers. By default it is the price in `costs`."""
    charger_cost: Amount | None = None
    """The cost of one charger of the station's `power_kw`. By default it is the price in `costs`."""
    waiting_place_cost: Amount | None = None
    """The cost of one waiting place. By default it is the price in `costs`."""
    planned_price: Amount | None = None
    """The flat price that a study recommends. An appraisal without a policy uses it in place of today's price."""
    rent_per_year: Amount = 0.0
    """The rent and the other fixed costs of running the site for a year."""
    existing_chargers: Count = 0
    """The number of chargers that are there already, and so are kept and not paid for. Among mixed types, they are
    those nearest the station's `power_kw`."""
    existing_waiting_places: Count = 0
    """The number of waiting places that are there already, and so are not paid for."""
    share_without_plan: Amount | None = None
    """For an existing station that loses drivers to the plan's new sites, or gains some: the energy that drivers would
    want here if nothing were built, as a share of what they want at all own stations in the plan. An appraisal compares
    the plan with that demand. By default the station has the same drivers with and without the plan."""
    connection_kw: Amount | None = None
    """The size of the grid connection, in kW. By default it is what all the chargers draw together."""
    existing_connection_kw: Amount | None = None
    """The connection, in kW, that is there already. By default it is what the existing chargers draw together."""
    existing_storage_kwh: Amount = 0.0
    """The usable battery capacity, in kWh, that is there already, and so is not paid for."""
    existing_storage_kw: Amount = 0.0
    """The battery power, in kW, that is there already, and so is not paid for."""
    storage_usable_share: Annotated[float, Field(ge=0.1, le=1)] = 1.0
    """The battery's usable capacity ÷ its nominal capacity, which is what is paid for."""
    pv_peak_kw: Amount | None = None
    """The peak power, in kW, of the panels whose output is the station's `pv_kw`."""
    existing_pv_peak_kw: Amount = 0.0
    """The peak PV power, in kW, that is there already, and so is not paid for."""
    weather_energy_per_year: float | None = None
    """What new PV adds to a year's energy bill, net of export, because real sun varies around the station's `pv_kw`.
    The planners that size PV work it out. By default nothing is added, and an appraisal warns of that."""
    weather_demand_charges_per_year: float | None = None
    """What that variation adds to a year's demand charges. By default nothing is added."""
    pv_area_m2: Amount | None = None
    """The area of roof or canopy, in m², that all the panels together must fit on."""
    max_chargers: Annotated[int, Field(ge=1, le=MAX_CHARGERS)] = MAX_CHARGERS
    """The most chargers that fit."""
    max_waiting_places: Count = 10
    """The most waiting places that fit."""
    max_power_kw: Positive | None = None
    """The rating of the transformer, in kW, which all chargers together must stay under."""
    min_throughput: Share | None = None
    """A target for sizing: the lowest share of drivers that this station alone must admit."""
    max_wait_minutes: Amount | None = None
    """A target for sizing: the longest mean wait, in minutes, at this station alone."""

    @property
    def new_pv_peak_kw(self) -> float:
        """The peak PV power, in kW, that has to be bought."""
        return max((self.pv_peak_kw or 0.0) - self.existing_pv_peak_kw, 0.0)
