"""From a scenario to the grid problem, and from a design back to the scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import InputError, suggest
from evcs_gym.scenario import Scenario
from planning.grid.feeder import Feeder
from planning.grid.options import GridOptions
from planning.grid.problem import Design, GridProblem
from planning.grid.seasons import DAYS, LOAD_SHAPES, SEASONS, seasonal_prices
from planning.station_load import daily, per_slot

_DEFAULT_PRICE = 0.1


def at_buses(scenario: Scenario, buses: Mapping[str, str]) -> Scenario:
    """With the named stations at these buses."""
    for name in buses.keys() - set(scenario.names):
        raise InputError(f"{scenario.name}: has no station {name!r}; {suggest(name, scenario.names)}")
    return scenario.replace(
        stations=[s.replace(site=s.site.replace(bus=buses.get(s.name, s.site.bus))) for s in scenario.stations]
    )


def grid_problem(
    scenario: Scenario, feeder: Feeder, prices: Hourly | None, options: GridOptions, load_kw: np.ndarray
) -> tuple[GridProblem, list[str]]:
    """With the assumptions that it needed."""
    notes = [
        f"Feeder: {feeder.name}, on each season's heaviest day of the IEEE Reliability Test System.",
        *feeder.notes,
    ]
    if prices:
        by_season, lacking = seasonal_prices(prices)
        notes += [f"Prices are each season's mean day in {prices.source}.", *prices.notes]
        notes += [f"The prices cover no day in {', '.join(lacking)}; their overall mean stands in."] * bool(lacking)
    else:
        own = scenario.energy.price_per_kwh
        by_season = np.tile(daily(scenario, own if any(own) else (_DEFAULT_PRICE,)), (len(SEASONS), 1))
        notes.append(
            "Prices are the scenario's, all year (--prices)."
            if any(own)
            else f"Energy is assumed to cost {_DEFAULT_PRICE} a kWh (--prices)."
        )
    if (by_season < 0).any():
        notes.append(
            "In hours of negative price the search values losses at zero, and "
            "storage never charges and discharges at once."
        )
    net_kw = load_kw - np.column_stack([daily(scenario, s.pv_kw) for s in scenario.stations])
    existing = [
        (s.battery.power_kw, s.battery.capacity_kwh / (1 - options.lowest_share)) if s.battery else (0, 0)
        for s in scenario.stations
    ]
    buses = _buses(scenario, feeder, load_kw.max(axis=0), notes)
    problem = GridProblem(
        feeder,
        options,
        buses,
        np.tile(net_kw, (len(SEASONS), 1)),
        LOAD_SHAPES.ravel(),
        by_season.ravel(),
        DAYS,
        np.array(existing, float).T,
    )
    if len(assumed := problem.rating_kva[np.isnan(feeder.rating_kva) & (problem.rating_kva < 1e7)]):
        notes.append(
            f"{len(assumed)} ratings are assumed, from {assumed.min():,.0f} to "
            f"{assumed.max():,.0f} kVA: the branch's own "
            "peak and 5%, at least a fifth of the largest, rounded up to whole upgrade steps."
        )
    return problem, notes


def _buses(scenario: Scenario, feeder: Feeder, peak_kw: np.ndarray, notes: list[str]) -> np.ndarray:
    """Stations without a bus get the nearest quarter of the buses, one each, the largest station first."""
    for s in scenario.stations:
        if s.site.bus and s.site.bus not in feeder.index:
            raise InputError(
                f"stations[{s.name!r}].site.bus: {feeder.name} has no bus "
                f"{s.site.bus!r}; {suggest(s.site.bus, feeder.index)}"
            )
    buses = np.array([feeder.index.get(s.site.bus or "", -1) for s in scenario.stations])
    if len(unplaced := np.flatnonzero(buses < 0)):
        distance = np.where(
            (feeder.parents >= 0) & (feeder.net_buses >= 0), feeder.below.T @ feeder.impedance.real, np.inf
        )
        nearest = np.argsort(distance, kind="stable")[: max(np.isfinite(distance).sum() // 4, 1)]
        buses[unplaced[np.argsort(-peak_kw[unplaced], kind="stable")]] = np.resize(nearest, len(unplaced))
        notes.append(
            "Stations without a site.bus are assumed at the buses nearest the substation, which is the best case."
        )
    return buses


def connected(
    scenario: Scenario, problem: GridProblem, design: Design, spare: np.ndarray, new_prices: bool
) -> Scenario:
    o, stations = problem.options, []
    day = slice(24 * SEASONS.index(o.season), 24 * SEASONS.index(o.season) + 24)
    planned, usable = problem.load_kw + design.dispatch_kw, 1 - o.lowest_share
    sizes = problem.existing_storage + np.array([design.storage_kw, design.storage_kwh])
    for i, (station, (kw, kwh)) in enumerate(zip(scenario.stations, sizes.T, strict=True)):
        changes: dict[str, Any] = {"site": station.site.replace(bus=problem.feeder.buses[problem.buses[i]])}
        if kw and kwh:
            battery = {"capacity_kwh": round(usable * kwh, 6), "power_kw": kw, "efficiency": o.storage_efficiency}
            start = round((o.initial_share - o.lowest_share) / usable, 6)
            changes["battery"] = battery | {
                "initial_share": start,
                "grid_target_kw": per_slot(scenario, planned[day, i]),
            }
        if o.cap_power:
            room = (
                problem.load_kw[day, i]
                + daily(scenario, station.pv_kw)
                + problem.headroom_kw(design, np.eye(len(sizes.T))[i])[day]
            )
            changes["power_cap_kw"] = np.minimum(
                scenario.by_slot(per_slot(scenario, room.clip(0))), scenario.by_slot(station.power_cap_kw or [np.inf])
            )
        stations.append(station.replace(**changes))
    energy = {"feeder_headroom_kw": per_slot(scenario, (planned.sum(axis=1) + spare)[day].clip(0))}
    energy |= {"price_per_kwh": per_slot(scenario, problem.prices[day], 6)} if new_prices else {}
    return scenario.replace(stations=stations, energy=scenario.energy.replace(**energy))
