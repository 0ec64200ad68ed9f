"""The network as it is if nothing is built."""

import numpy as np

from evcs_gym.scenario import Scenario, Station
from planning.costs import existing_banks


def building_nothing(scenario: Scenario) -> Scenario | None:
    """Return the scenario with only its existing equipment, or None if the owner has no charger yet.

    A site that is not built stays in the scenario with no power. Its drivers are turned away and follow the overflow
    rule, and every policy still has the same stations to price.
    """
    if not any(s.site.existing_chargers and not s.site.competitor for s in scenario.stations):
        return None
    stations = [s if s.site.competitor else _as_it_exists(s) for s in scenario.stations]
    return scenario.replace(stations=stations, costs=scenario.costs.replace(upgrades=()))


def _as_it_exists(station: Station) -> Station:
    site, banks = station.site, [bank for bank in existing_banks(station) if bank[0]]
    if not banks:  # it is marked as somebody else's so that the ledger leaves it out
        closed = site.replace(competitor=True)
        return station.replace(power_cap_kw=0, waiting_places=0, battery=None, pv_kw=0, site=closed)
    types = [{"count": count, "power_kw": power, "efficiency": efficiency} for count, power, efficiency in banks]
    battery, pv_kw, pv_peak_kw = None, station.pv_kw, site.pv_peak_kw
    if station.battery and site.existing_storage_kwh and site.existing_storage_kw:
        battery = station.battery.replace(
            capacity_kwh=min(station.battery.capacity_kwh, site.existing_storage_kwh),
            power_kw=min(station.battery.power_kw, site.existing_storage_kw),
        )
    if pv_peak_kw and pv_peak_kw > site.existing_pv_peak_kw:
        pv_kw = tuple(np.multiply(pv_kw, site.existing_pv_peak_kw / pv_peak_kw))
        pv_peak_kw = site.existing_pv_peak_kw
    return station.replace(
        chargers=sum(count for count, _, _ in banks),
        charger_types=types if station.charger_types else (),
        waiting_places=min(station.waiting_places, site.existing_waiting_places),
        battery=battery,
        pv_kw=pv_kw,
        site=site.replace(pv_peak_kw=pv_peak_kw, connection_kw=site.existing_connection_kw),
    )
