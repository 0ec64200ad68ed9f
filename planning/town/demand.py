"""The energy that a town's cars charge in public, by node and purpose."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evcs_gym.errors import option
from planning.town.activity import Activity
from planning.town.calibration import purposes_of
from planning.town.drivers import ASSUMED, FAST, Drivers, Purpose
from planning.town.model import Town
from planning.traffic import Adoption, RouteFlows
from planning.traffic.network import route_km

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

    def scaled(self, factor: float, note: str) -> "ChargingDemand":
        """Return the demand of `factor` times as many electric cars, with a note that says why."""
        return replace(
            self,
            kwh=self.kwh * factor,
            vehicle_kwh=self.vehicle_kwh * factor,
            ev_share=self.ev_share * factor,
            notes=(*self.notes, note),
        )

    def at_ev_share(self, ev_share: float) -> "ChargingDemand":
        """Return the demand once this share of the cars is electric."""
        factor = ev_share / self.ev_share
        if factor == 1:
            return self
        note = f"With {ev_share:.0%} of the cars electric, these energies are {factor:.3g} times as high."
        return self.scaled(factor, note)


class _Driving(NamedTuple):
    """How far the electric cars drive, and where they charge.

    Attributes:
        km: Their km a day.
        ev_share: The share of all driving that this is.
        places: Each node's share of each purpose's charging, (purposes, nodes).
        source: The start of a sentence that says who drives, up to the verb that the km follow.
    """

    km: float
    ev_share: float
    places: np.ndarray
    source: str


def charging_demand(town: Town, drivers: Drivers, adoption: Adoption) -> ChargingDemand:
    """Work out the public charging of a town from the energy that its electric cars use.

    Overnight charging is where people live, workplace charging where they work, and destination charging where they
    visit. Fast charging is spread over all three. With a trip table and no zones, the places are the trips' origins,
    their destinations and the routes between.
    """
    defaults = list(town.observed.purposes if town.observed else ASSUMED)
    if town.activity is None:
        driving = _driving_on_routes(town.flows, drivers, adoption)
        if not (town.observed and "fast" in town.observed.measured):
            hourly = town.flows.flows
            defaults[FAST] = replace(defaults[FAST], arrivals=hourly.sum(axis=0) / hourly.sum())
    else:
        driving = _driving_of_people(town.activity, drivers, adoption)

    purposes = purposes_of(drivers, defaults)
    vehicle_kwh = float(driving.km * drivers.kwh_per_km)
    public_kwh = vehicle_kwh * drivers.public_share
    split = "; ".join(f"{p.name} {p.share:.0%} ({p.session_kwh:.3g} kWh in {p.stay_hours:.2g} h)" for p in purposes)
    note = (
        f"{driving.source} {driving.km:,.0f} km and use {vehicle_kwh:,.0f} kWh a day at {drivers.kwh_per_km:g} kWh a "
        f"km. They charge {drivers.public_share:.0%} of that in public, {public_kwh:,.0f} kWh: {split}. "
        "What you did not set or measure is assumed."
    )
    kwh = public_kwh * np.array([purpose.share for purpose in purposes])[:, None] * driving.places
    demand = ChargingDemand(kwh, purposes, vehicle_kwh, driving.ev_share, (note,))
    if town.observed and town.observed.kwh_per_day > public_kwh > 0:
        factor = town.observed.kwh_per_day / public_kwh
        note = f"The log alone delivers more than that, so {factor:.2f} times as many electric cars are assumed."
        return demand.scaled(factor, note)
    return demand


def _driving_on_routes(flows: RouteFlows, drivers: Drivers, adoption: Adoption) -> _Driving:
    km = flows.daily * route_km(flows)
    all_km = max(km.sum(), 1e-12)
    at_origins, at_destinations = (
        np.bincount(ends, km, len(flows.network.nodes)) for ends in (flows.origins, flows.destinations)
    )
    met = flows.by_node()
    on_the_way = met.T @ (km / met.sum(axis=1))
    places = np.array([at_origins, at_destinations, at_destinations, on_the_way]) / all_km
    if drivers.vehicles is not None:
        return _driving_of_fleet(drivers.vehicles, drivers.km_per_day, all_km, places)
    ev_share = adoption.ev_share
    source = f"{flows.daily.sum():,.0f} trips a day, {ev_share:.1%} of them electric ({option('ev_share')}), cover"
    return _Driving(ev_share * km.sum(), ev_share, places, source)


def _driving_of_people(activity: Activity, drivers: Drivers, adoption: Adoption) -> _Driving:
    shares = activity.shares()
    places = np.vstack([shares, shares.mean(axis=0)])
    people = activity.people if drivers.population is None else drivers.population
    cars = people * drivers.cars_per_resident
    if drivers.vehicles is not None:
        return _driving_of_fleet(drivers.vehicles, drivers.km_per_day, cars * drivers.km_per_day, places)
    ev_share = adoption.ev_share if "ev_share" in adoption.model_fields_set else TOWN_EV_SHARE
    who = "residents" if drivers.population or activity.residents.any() else "people who work or visit here"
    source = (
        f"{people:,.0f} {who} are taken to have {cars:,.0f} cars, {ev_share:.0%} of them electric "
        f"({option('ev_share')}). At {drivers.km_per_day:g} km a day each, these cover"
    )
    return _Driving(cars * ev_share * drivers.km_per_day, ev_share, places, source)


def _driving_of_fleet(vehicles: float, km_per_day: float, all_km: float, places: np.ndarray) -> _Driving:
    """Return the driving of a given number of electric cars, where all cars together drive `all_km` a day."""
    km = vehicles * km_per_day
    return _Driving(km, km / all_km, places, f"{vehicles:,.0f} electric cars at {km_per_day:g} km a day each cover")
