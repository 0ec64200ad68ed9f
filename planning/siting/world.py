"""What every siting method plans for: the town, its drivers, the chargers on offer and their costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Costs
from planning.siting.locations import Locations, locate
from planning.siting.options import SiteOptions
from planning.siting.sites import Sites
from planning.town import Town
from planning.town.demand import ChargingDemand, charging_demand
from planning.town.drivers import Purpose
from planning.town.places import kind_of
from planning.traffic import RouteFlows

EFFICIENCY = 0.95
"""The energy that a charger delivers ÷ the energy that it draws, unless the catalogue says. It is assumed."""
ENERGY_PRICES = (0.06,) * 7 + (0.1,) * 4 + (0.08,) * 6 + (0.12,) * 2 + (0.06,) * 5
"""What a kWh from the grid costs in each hour. It is assumed."""

_USUAL_KW = {"fast": 60.0, "parking": 11.0, "wireless": 22.0}


class Prices(NamedTuple):
    """The capital for a site, a charger with its connection and a waiting place, and a charger's yearly upkeep."""

    site: float
    charger: float
    waiting_place: float
    upkeep: float


@dataclass(frozen=True, eq=False)
class World:
    """The inputs that all methods share.

    Attributes:
        town: The streets and what is known of their demand.
        options: The settings.
        sites: The user's list.
        locations: Where stations stand and may be built.
        demand: The public charging of the town's electric cars.
    """

    town: Town
    options: SiteOptions
    sites: Sites
    locations: Locations
    demand: ChargingDemand

    @classmethod
    def of(cls, area: Town | RouteFlows, options: SiteOptions, sites: Sites) -> "World":
        """Join the sites to the streets and work out the demand.

        Raises:
            InputError: If a site cannot be placed, or there is no demand.
        """
        town = Town.of(area)
        demand = charging_demand(town, options.drivers, options.adoption)
        if not demand.kwh.any():
            raise InputError(f"no electric car drives in {town.network.name}; raise {option('ev_share')}")
        return cls(town, options, sites, locate(town, sites, options), demand)

    @property
    def costs(self) -> Costs:
        """What everything costs."""
        return self.options.costs

    @cached_property
    def drive_minutes(self) -> float:
        """The longest drive to a fast station: the given one, or else 5 minutes or two typical links if longer."""
        if self.options.drive_minutes is not None:
            return self.options.drive_minutes
        return max(5.0, float(np.ceil(2 * np.median(self.town.network.free_minutes))))

    def power_kw(self, kind: str) -> float:
        """Return the power of a new charger: the offer's, or the first of its kind in the catalogue, or a usual one."""
        offered = {"fast": self.options.offer.fast_kw, "parking": self.options.offer.parking_kw}.get(kind)
        if offered is not None:
            return offered
        for model in self.costs.chargers:
            if model.kind == kind or (model.kind is None and kind_of(model.power_kw) == kind):
                return model.power_kw
        return _USUAL_KW[kind]

    def efficiency(self, kind: str, power_kw: float) -> float:
        """Return the energy that such a charger delivers ÷ the energy that it draws."""
        model = self.costs.charger_model(kind, power_kw)
        return EFFICIENCY if model is None or model.efficiency is None else model.efficiency

    def prices(self, kind: str) -> Prices:
        """Return what the ledger charges for a new station of this kind."""
        costs = self.costs
        power_kw = self.power_kw(kind)
        charger = costs.charger_price(kind, power_kw)
        model = costs.charger_model(kind, power_kw)
        connection = costs.connection_per_kw * power_kw / self.efficiency(kind, power_kw)
        upkeep = model.maintenance_per_year if model else None
        return Prices(
            costs.price(kind, "site"),
            charger + connection,
            costs.price(kind, "waiting_place"),
            costs.maintenance_share * charger if upkeep is None else upkeep,
        )

    def charger_cost_a_day(self, kind: str) -> float:
        """Return a new charger's capital, spread over its years with interest, and its upkeep."""
        prices = self.prices(kind)
        return prices.charger / self.costs.days + prices.upkeep / 365

    def tariff(self, kind: str) -> float:
        """Return what drivers pay for a kWh today."""
        return self.options.offer.parking_price if kind == "parking" else self.options.offer.fast_price

    def margin(self, kind: str, purpose: Purpose) -> float:
        """Return what a kWh earns after the cost of its energy, which is taken at the hours of arrival."""
        return self.tariff(kind) - float(purpose.arrivals @ ENERGY_PRICES) / self.efficiency(kind, self.power_kw(kind))
