"""A scenario's stations on a feeder: the plan and its account, checked by AC power flow."""

from functools import partial
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import ScenarioLike, load_scenario
from planning import station_load
from planning.grid import figures
from planning.grid.conversion import ac_power_flow
from planning.grid.feeder import Flow
from planning.grid.options import GridOptions
from planning.grid.problem import Design, GridProblem
from planning.grid.reading import load_feeder
from planning.grid.scenarios import connected, grid_problem
from planning.grid.search import solve_grid
from planning.grid.seasons import DAYS, SEASONS
from planning.results import InfeasibleError, Plan, Rows
from planning.service_check import service_row

_RUNS = 8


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
        connected(scenario, problem, design, spare, prices is not None),
        "grid",
        status,
        facts,
        tables,
        tuple(notes),
        draw,
    )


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
