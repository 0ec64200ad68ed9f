"""A scenario's stations on a feeder: the plan, its check by AC power flow, and the scenario that results."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import InputError, suggest
from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from planning import station_load
from planning.grid import figures
from planning.grid.conversion import ac_power_flow
from planning.grid.feeder import Feeder, Flow
from planning.grid.options import GridOptions
from planning.grid.problem import Design, GridProblem
from planning.grid.reading import load_feeder
from planning.grid.search import solve_grid
from planning.grid.seasons import DAYS, LOAD_SHAPES, SEASONS, seasonal_prices
from planning.results import InfeasibleError, Plan, Rows
from planning.service_check import service_row
from planning.station_load import daily, per_slot

_RUNS, _DEFAULT_PRICE = 8, 0.1


def connect(
    scenario: ScenarioLike,
    feeder: Any = "case33bw",
    prices: Hourly | None = None,
    options: GridOptions | None = None,
    *,
    policy: Policy | None = None,
    seed: int = 0,
) -> Plan:
    """Storage and upgrades for the stations' mean load: the queue model's, or the simulator's under `policy`.

    `feeder` is whatever `load_feeder` takes. Without `prices`, the scenario's energy prices hold all year.
    """
    scenario, feeder, options = load_scenario(scenario), load_feeder(feeder), options or GridOptions()
    simulated = station_load.simulated_load_kw(scenario, policy, _RUNS, seed)
    if policy:  # on other days than those of the check
        days = station_load.mean_days(scenario, station_load.simulated_load_kw(scenario, policy, _RUNS, seed + 2**40))
    load = station_load.busiest_day(days) if policy else station_load.mean_load_kw(scenario)
    problem, notes = grid_problem(scenario, feeder, prices, options, load)
    design, status, used_binaries = solve_grid(problem)
    station_kw = problem.load_kw + design.dispatch_kw
    flow, check = _checked(problem, station_kw)
    loading = flow.kva / (problem.rating_kva + design.upgrade_kva)[:, None]
    installed = np.array([sum(n * kw / efficiency for n, kw, efficiency in s.banks) for s in scenario.stations])
    spare = problem.headroom_kw(design, installed / installed.sum())
    costs = _cost_rows(problem, design, flow)
    peaks = simulated.sum(axis=2).reshape(_RUNS, -1, 24).mean(axis=1)[:, load.sum(axis=1).argmax()]
    over = (simulated.sum(axis=2) > (load.sum(axis=1) + spare.reshape(-1, 24))[:, None]).mean(axis=(1, 2))
    facts = {
        "capital_cost": problem.investment(design),
        "total_cost": costs[-1]["cost"],
        "lowest_voltage": float(flow.voltage.min()),
        "highest_loading": float(loading.max()),
        "share_of_hours_above_headroom": float(over @ DAYS / DAYS.sum()),
        "negative_price_hours": int((problem.prices < 0).sum()),
        "charge_discharge_binaries": used_binaries,
    } | check
    tables = {
        "stations": [
            {
                "station": name,
                "bus": feeder.buses[bus],
                "peak_kw": float(peak),
                "storage_kw": float(kw),
                "storage_kwh": float(kwh),
            }
            for name, bus, peak, kw, kwh in zip(
                scenario.names, problem.buses, load.max(axis=0), design.storage_kw, design.storage_kwh, strict=True
            )
        ],
        "upgrades": [
            {
                "upgrade": feeder.branch_name(k),
                "rating_kva": float(problem.rating_kva[k]),
                "added_kva": float(kva),
                "cost": float(kva * problem.cost_per_kva[k]),
            }
            for k, kva in enumerate(design.upgrade_kva)
            if kva
        ],
        "costs": costs,
        "service": [
            service_row("mean load in the peak hour, kW", None, load.sum(axis=1).max(), peaks.mean(), half_width(peaks))
        ],
        "hours": _hour_rows(problem, design, flow, loading, spare),
    }
    notes += [
        "The plan is for the stations' mean load, "
        f"{'simulated under the policy' if policy else 'by the queue model at the lowest prices'}. "
        "Single hours scatter around it: the grid objective, or cap_power, keeps them within the headroom.",
        f"Storage costs {options.storage_cost_per_kw:g} a kW and {options.storage_cost_per_kwh:g} a kWh, a substation "
        f"{options.substation_cost_per_kva:g} a kVA and a line "
        f"{options.line_cost_per_kva_km:g} a kVA·km. Energy is for "
        f"the whole feeder over {options.years} years at {options.interest:.0%}. "
        f"The scenario gets the {options.season} day.",
    ]
    if flow.voltage.max() > options.max_voltage - 1e-4:
        notes.append("The upper voltage limit binds. It is not convex, so a plan below the stated bound may exist.")
    draw = {
        "feeder": partial(figures.plot_load, problem, design, flow),
        "voltage": partial(figures.plot_limits, problem, flow, loading),
    }
    return Plan(
        _connected(scenario, problem, design, spare, prices is not None),
        "grid",
        status,
        facts,
        tables,
        tuple(notes),
        draw,
    )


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


def _checked(problem: GridProblem, station_kw: np.ndarray) -> tuple[Flow, dict[str, Any]]:
    flow = problem.flow(station_kw)
    voltage, import_kw = ac_power_flow(problem.feeder, problem.shares, problem.buses, station_kw)
    if (error := float(np.nanmax(np.abs(voltage - flow.voltage)))) > 1e-5:
        raise InfeasibleError(
            f"{problem.feeder.name}: the AC power flow differs from the plan's by {error:.2g} p.u., so the plan is not "
            "confirmed; remove elements that control voltage or are not symmetric"
        )
    return flow, {
        "ac_hours_checked": len(import_kw),
        "ac_voltage_error": error,
        "ac_import_error_kw": float(np.abs(import_kw - flow.import_kw).max()),
    }


def _cost_rows(problem: GridProblem, design: Design, flow: Flow) -> Rows:
    """As Table 3.2, at the true prices. The import includes the storage, so its earnings are counted once."""
    worth, upgrades = problem.weights * problem.prices, problem.cost_per_kva * design.upgrade_kva
    transformers, arbitrage = np.isnan(problem.feeder.length_km), worth @ design.dispatch_kw.sum(axis=1)
    items = {
        "substation": upgrades[transformers].sum(),
        "lines": upgrades[~transformers].sum(),
        "storage": np.sum(problem.options.storage_cost(design.storage_kw, design.storage_kwh)),
        "energy before arbitrage": worth @ flow.import_kw - arbitrage,
        "arbitrage": arbitrage,
    }
    return [{"item": item, "cost": float(cost)} for item, cost in (items | {"total": sum(items.values())}).items()]


def _hour_rows(problem: GridProblem, design: Design, flow: Flow, loading: np.ndarray, spare: np.ndarray) -> Rows:
    columns = {
        "price_per_kwh": problem.prices,
        "import_kw": flow.import_kw,
        "stations_kw": problem.load_kw.sum(axis=1),
        "storage_kw": design.dispatch_kw.sum(axis=1),
        "spare_kw": spare,
        "lowest_voltage": flow.voltage.min(axis=0),
        "highest_loading": loading.max(axis=0),
    }
    return [
        {"season": SEASONS[h // 24], "hour": h % 24} | {name: float(values[h]) for name, values in columns.items()}
        for h in range(len(spare))
    ]


def _connected(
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
