"""What may be added to a station, what is added, and how it is written into the scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.scenario import Battery, Costs, Scenario, Station
from planning.costs import draw_kw
from planning.operation.station_load import by_day, daily, per_slot

CLEAR_DAY_PEAK = 0.9
"""Without a table of sun, a clear noon is assumed to give this share of the PV's peak power."""
CLEAR_DAY_FACTOR = 1.7
"""Where the peak power is not stated either, a clear noon is assumed to give this multiple of the mean noon."""


@dataclass(frozen=True)
class StorageModules:
    """The battery modules on offer. Energies are nominal, and `usable_share` of them can be used."""

    module_kw: float
    module_kwh: float
    max_kw: float
    max_kwh: float
    efficiency: float
    usable_share: float
    initial_share: float
    """The share of the usable energy that is stored when an episode starts."""

    @property
    def most(self) -> tuple[int, int]:
        """The most modules of power and of capacity that one station may get."""
        return int(self.max_kw // self.module_kw), int(self.max_kwh // self.module_kwh)


NO_MODULES = StorageModules(1, 1, max_kw=0, max_kwh=0, efficiency=1, usable_share=1, initial_share=0)
"""The offer for a station that gets no new battery."""


@dataclass(frozen=True, eq=False)
class Equipment:
    """What a plan adds to one station, and how the station is then run."""

    pv_kw: float = 0.0
    """New peak PV power."""
    storage_kw: float = 0.0
    """New battery power."""
    storage_kwh: float = 0.0
    """New nominal battery capacity."""
    target_kw: np.ndarray | None = None
    """The battery's new `grid_target_kw`. None keeps the schedule of the battery that the station has."""
    export_limit_kw: float = math.inf
    """A limit on export that the feeder needs, in addition to any that the station has."""
    site_export_kw: float = math.inf
    """A limit on export that keeps new PV within the site's own connection."""

    @property
    def has_storage(self) -> bool:
        """Whether battery power or capacity is added."""
        return bool(self.storage_kw or self.storage_kwh)


def _or_unlimited(limit_kw: float | None) -> float:
    return math.inf if limit_kw is None else limit_kw


def export_limit_kw(station: Station, equipment: Equipment) -> float:
    """Return the lowest of the station's own export limit and the plan's; infinite if there is none."""
    of_site = equipment.site_export_kw if equipment.pv_kw else math.inf
    return min(_or_unlimited(station.export_limit_kw), equipment.export_limit_kw, of_site)


def connection_kw(station: Station) -> float:
    """Return the size of the site's connection before any PV is added, within the rating of its transformer."""
    site = station.site
    size = draw_kw(station.banks) if site.connection_kw is None else site.connection_kw
    return min(max(size, site.existing_connection_kw or 0), _or_unlimited(site.max_power_kw))


def site_export_limits(costs: Costs, station: Station, peak_kw: float) -> list[float]:
    """List the export limits worth trying for PV of this peak output, from the lowest up.

    A connection whose size is stated is kept, unless enlarging it has a price. The transformer's rating always holds.
    """
    site = station.site
    size_kw = connection_kw(station)
    transformer_kw = _or_unlimited(site.max_power_kw)
    shortfall_kw = min(peak_kw, transformer_kw) - size_kw
    if costs.connection_per_kw and shortfall_kw > 0:
        return [*(round(size_kw + share * shortfall_kw, 1) for share in (0, 0.5, 0.75)), transformer_kw]
    is_stated = site.connection_kw is not None or site.existing_connection_kw is not None
    limit = size_kw if is_stated else transformer_kw
    return [limit if limit < peak_kw else math.inf]


def added_connection_kw(station: Station, equipment: Equipment, output_kw: np.ndarray) -> float:
    """Return by how much the site's connection must grow for the export of new PV, given all PV's clearest output."""
    peak_kw = min(float(output_kw.max()), export_limit_kw(station, equipment))
    return max(round(peak_kw - connection_kw(station), 1), 0.0) if equipment.pv_kw else 0.0


def usable_share(station: Station, modules: StorageModules) -> float:
    """Return the usable share of new capacity. A battery that is enlarged keeps its own."""
    return station.site.storage_usable_share if station.battery else modules.usable_share


def battery_with(station: Station, equipment: Equipment, modules: StorageModules) -> Battery | None:
    """Return the station's battery once the equipment is added."""
    usable_kwh = usable_share(station, modules) * equipment.storage_kwh
    schedule = {} if equipment.target_kw is None else {"grid_target_kw": equipment.target_kw}
    if old := station.battery:
        capacity_kwh = round(old.capacity_kwh + usable_kwh, 6)
        return old.replace(capacity_kwh=capacity_kwh, power_kw=old.power_kw + equipment.storage_kw, **schedule)
    if not (equipment.storage_kw and usable_kwh):
        return None
    sizes = {"capacity_kwh": round(usable_kwh, 6), "power_kw": equipment.storage_kw}
    return Battery.from_dict(
        sizes | schedule | {"efficiency": modules.efficiency, "initial_share": modules.initial_share}
    )


def panels_kw(scenario: Scenario, station: Station, sun: Hourly) -> float:
    """Return the peak power of the station's PV. If the site does not give it, it is inferred from the output."""
    if station.site.pv_peak_kw is not None:
        return station.site.pv_peak_kw
    return round(float(daily(scenario, station.pv_kw).sum() / sun.values.mean(axis=0).sum()), 3)


def clear_day_kw(scenario: Scenario, station: Station, sun: Hourly | None) -> np.ndarray:
    """Return the most that the station's PV gives in each of the 24 hours of a day."""
    stated_kw = by_day(scenario, station.pv_kw).max(axis=0)
    if not stated_kw.any():
        return stated_kw
    mean_kw = daily(scenario, station.pv_kw)
    if sun is not None:
        clear_kw = mean_kw.sum() / sun.values.mean(axis=0).sum() * sun.values.max(axis=0)
    elif station.site.pv_peak_kw:
        clear_kw = mean_kw * (CLEAR_DAY_PEAK * station.site.pv_peak_kw / mean_kw.max())
    else:
        clear_kw = mean_kw * CLEAR_DAY_FACTOR
    return np.maximum(stated_kw, clear_kw)


def equipped(
    scenario: Scenario, station: Station, equipment: Equipment, modules: StorageModules, sun: Hourly | None
) -> Station:
    """Return the station with the equipment added. New PV gives the mean day of `sun`."""
    changes: dict[str, Any] = {}
    site: dict[str, Any] = {}
    if battery := battery_with(station, equipment, modules):
        changes["battery"] = battery
        if not station.battery:
            site["storage_usable_share"] = modules.usable_share
    if equipment.pv_kw and sun is not None:
        new = per_slot(scenario, equipment.pv_kw * sun.values.mean(axis=0))
        slots = max(len(new), len(station.pv_kw))
        old_kw = panels_kw(scenario, station, sun)
        changes["pv_kw"] = scenario.by_slot(station.pv_kw, slots) + scenario.by_slot(new, slots)
        site["pv_peak_kw"] = old_kw + equipment.pv_kw
        if station.site.pv_peak_kw is None and old_kw:
            site["existing_pv_peak_kw"] = old_kw
        output_kw = clear_day_kw(scenario, station, sun) + equipment.pv_kw * sun.values.max(axis=0)
        if more_kw := added_connection_kw(station, equipment, output_kw):
            site["connection_kw"] = connection_kw(station) + more_kw
    if math.isfinite(export_limit_kw(station, equipment)):
        changes["export_limit_kw"] = export_limit_kw(station, equipment)
    if site:
        changes["site"] = station.site.replace(**site)
    return station.replace(**changes)
