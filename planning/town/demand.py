"""The energy that a town's cars charge in public, by node and purpose."""

from dataclasses import dataclass, replace

import numpy as np

from evcs_gym.errors import option
from planning.town.calibration import purposes_of
from planning.town.drivers import ASSUMED, FAST, Drivers, Purpose
from planning.town.model import Town
from planning.traffic import Adoption, RouteFlows

TOWN_EV_SHARE = 0.2
"""The share of cars that is electric in a town without a trip table, unless the user gives one."""


@dataclass(frozen=True, eq=False)
class ChargingDemand:
    """Public charging on a mean day.

    Attributes:
        kwh: The energy wanted, (purposes, nodes). It adds up to `vehicle_kwh` times the public share.
        purposes: Overnight, workplace, destination and fast charging.
        vehicle_kwh: All the energy that the electric cars use.
        ev_share: The share of the cars or trips that is electric.
        notes: How it was worked out.
    """

    kwh: np.ndarray
    purposes: tuple[Purpose, ...]
    vehicle_kwh: float
    ev_share: float
    notes: tuple[str, ...]

    def scaled(self, factor: float) -> "ChargingDemand":
        """Return the demand of `factor` times as many electric cars."""
        return replace(
            self, kwh=self.kwh * factor, vehicle_kwh=self.vehicle_kwh * factor, ev_share=self.ev_share * factor
        )

    def at_ev_share(self, ev_share: float) -> "ChargingDemand":
        """Return the demand once this share of the cars is electric."""
        factor = ev_share / self.ev_share
        note = f"With {ev_share:.0%} of the cars electric, these energies are {factor:.3g} times as high."
        return self if factor == 1 else replace(self.scaled(factor), notes=(*self.notes, note))


def route_km(flows: RouteFlows) -> np.ndarray:
    """Return the length of each route."""
    return flows.by_link() @ flows.network.length_km


def charging_demand(town: Town, drivers: Drivers, adoption: Adoption) -> ChargingDemand:
    """Work out the public charging of a town from the energy that its electric cars use.

    Overnight charging is where people live, workplace charging where they work, and destination charging where they
    visit. Fast charging is spread over all three. With a trip table and no zones, the places are the trips' origins,
    their destinations and the routes between.
    """
    defaults = list(town.observed.purposes if town.observed else ASSUMED)
    if town.activity is None:
        flows, nodes, ev_share = town.flows, len(town.network.nodes), adoption.ev_share
        km = flows.daily * route_km(flows)
        met = flows.by_node()
        ends = [np.bincount(end, km, nodes) for end in (flows.origins, flows.destinations, flows.destinations)]
        where = np.array([*ends, met.T @ (km / met.sum(axis=1))]) / max(km.sum(), 1e-12)
        if not (town.observed and "fast" in town.observed.measured):
            defaults[FAST] = replace(defaults[FAST], arrivals=flows.flows.sum(axis=0) / flows.flows.sum())
        driven_km = ev_share * km.sum()
        source = f"{flows.daily.sum():,.0f} trips a day, {ev_share:.1%} of them electric ({option('ev_share')}), cover"
    else:
        shares = town.activity.shares()
        where = np.vstack([shares, shares.mean(axis=0)])
        people = drivers.population or town.activity.people
        cars = people * drivers.cars_per_resident
        ev_share = adoption.ev_share if "ev_share" in adoption.model_fields_set else TOWN_EV_SHARE
        driven_km = cars * ev_share * drivers.km_per_day
        who = "residents" if drivers.population or town.activity.residents.any() else "people who work or visit here"
        source = (
            f"{people:,.0f} {who} are taken to have {cars:,.0f} cars, {ev_share:.0%} of them electric "
            f"({option('ev_share')}). At {drivers.km_per_day:g} km a day each, these cover"
        )
        ev_share = ev_share if drivers.vehicles is None else drivers.vehicles / cars
    if drivers.vehicles is not None:
        driven_km = drivers.vehicles * drivers.km_per_day
        source = f"{drivers.vehicles:,.0f} electric cars at {drivers.km_per_day:g} km a day each cover"

    purposes, vehicle_kwh = purposes_of(drivers, defaults), float(driven_km * drivers.kwh_per_km)
    public_kwh = vehicle_kwh * drivers.public_share
    split = "; ".join(f"{p.name} {p.share:.0%} ({p.session_kwh:.3g} kWh in {p.stay_hours:.2g} h)" for p in purposes)
    notes = [
        f"{source} {driven_km:,.0f} km and use {vehicle_kwh:,.0f} kWh a day at {drivers.kwh_per_km:g} kWh a km. "
        f"They charge {drivers.public_share:.0%} of that in public, {public_kwh:,.0f} kWh: {split}. "
        "What you did not set or measure is assumed."
    ]
    kwh = public_kwh * np.array([purpose.share for purpose in purposes])[:, None] * where
    demand = ChargingDemand(kwh, purposes, vehicle_kwh, ev_share, tuple(notes))
    if town.observed and town.observed.kwh_per_day > public_kwh > 0:
        factor = town.observed.kwh_per_day / public_kwh
        notes.append(f"The log alone delivers more than that, so {factor:.2f} times as many electric cars are assumed.")
        demand = replace(demand.scaled(factor), notes=tuple(notes))
    return demand
