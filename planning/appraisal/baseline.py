"""The network as it is if nothing is built."""

import numpy as np

from evcs_gym.scenario import Scenario, Station
from planning.costs import charger_types, existing_banks
from planning.economics.today import demand_kwh, own_demand_kwh


def building_nothing(scenario: Scenario) -> Scenario | None:
    """Return the scenario with only its existing equipment, or None if the owner has no charger yet.

    A site that is not built stays in the scenario with no power, so that every policy still has the same stations to
    price. If the plan says what the existing stations' demand would be without it, they get that demand and the other
    sites get none. Otherwise the drivers of those sites are turned away and follow the overflow rule.
    """
    if not any(map(_exists, scenario.stations)):
        return None
    stations = list(scenario.stations)
    if knows_demand_without_plan(scenario):
        stations = _with_demand_without_plan(scenario)
    stations = [station if station.site.competitor else _as_it_exists(station) for station in stations]
    return scenario.replace(stations=stations, costs=scenario.costs.replace(upgrades=()))


def knows_demand_without_plan(scenario: Scenario) -> bool:
    """Tell whether some existing station of the owner has a `site.share_without_plan`."""
    return any(_exists(station) and station.site.share_without_plan is not None for station in scenario.stations)


def _exists(station: Station) -> bool:
    return station.site.existing_chargers > 0 and not station.site.competitor


def _with_demand_without_plan(scenario: Scenario) -> list[Station]:
    planned_kwh = own_demand_kwh(scenario)
    stations = []
    for station in scenario.stations:
        share = station.site.share_without_plan
        if _exists(station) and share is not None:
            if not demand_kwh(station):  # the plan takes all of its drivers, so it has no profile of its own
                station = station.replace(arrivals_per_hour=_usual_profile(scenario, station.kind))
            station = _with_demand_times(station, share * planned_kwh / demand_kwh(station))
        elif not _exists(station) and not station.site.competitor:
            station = _with_demand_times(station, 0.0)
        stations.append(station)
    return stations


def _usual_profile(scenario: Scenario, kind: str) -> np.ndarray:
    """Return the arrivals at all stations of this kind together, or even arrivals if they have none."""
    profile = np.sum([station.arrivals_per_hour for station in scenario.stations if station.kind == kind], axis=0)
    return profile if profile.any() else np.ones(len(profile))


def _with_demand_times(station: Station, factor: float) -> Station:
    weekend = station.weekend_arrivals_per_hour
    return station.replace(
        arrivals_per_hour=np.multiply(station.arrivals_per_hour, factor),
        weekend_arrivals_per_hour=None if weekend is None else np.multiply(weekend, factor),
        price_sensitivity=np.multiply(station.price_sensitivity, factor),
        cross_sensitivity={name: factor * gain for name, gain in station.cross_sensitivity.items()},
    )


def _as_it_exists(station: Station) -> Station:
    """Return an own station without anything that the plan buys for it."""
    site = station.site
    types = charger_types(existing_banks(station))
    if not types:  # it is marked as somebody else's so that the ledger leaves it out
        closed = site.replace(competitor=True)
        return station.replace(power_cap_kw=0, waiting_places=0, battery=None, pv_kw=0, site=closed)
    battery = None
    if station.battery and site.existing_storage_kwh and site.existing_storage_kw:
        battery = station.battery.replace(
            capacity_kwh=min(station.battery.capacity_kwh, site.existing_storage_kwh),
            power_kw=min(station.battery.power_kw, site.existing_storage_kw),
        )
    pv_kw, pv_peak_kw = station.pv_kw, site.pv_peak_kw
    if pv_peak_kw and pv_peak_kw > site.existing_pv_peak_kw:
        pv_kw = tuple(np.multiply(pv_kw, site.existing_pv_peak_kw / pv_peak_kw))
        pv_peak_kw = site.existing_pv_peak_kw
    return station.replace(
        chargers=sum(each.count for each in types),
        charger_types=types if station.charger_types else (),
        waiting_places=0 if station.kind == "wireless" else site.existing_waiting_places,
        battery=battery,
        pv_kw=pv_kw,
        site=site.replace(pv_peak_kw=pv_peak_kw, connection_kw=site.existing_connection_kw),
    )
