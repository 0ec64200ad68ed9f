"""PV and a battery for each station, tried on windows that were held back."""

import math
import time
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from evcs_gym.data import ChargingLog, Hourly
from evcs_gym.envs.spaces import check_seed
from evcs_gym.errors import InputError
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, Station, load_scenario
from planning.results import InfeasibleError, Plan, Rows, Status
from planning.service_check import service_row
from planning.solar import dispatch, traces
from planning.solar.curves import MOST_PV, SizingCurves, chebyshev_factor, sizing_curves
from planning.solar.options import SolarOptions
from planning.station_load import per_slot, simulated_load_kw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNS, _HELD_BACK_WINDOWS = 39, 400  # three years of load


def size_solar(
    scenario: ScenarioLike,
    pv: Hourly,
    options: SolarOptions | None = None,
    *,
    log: ChargingLog | None = None,
    policy: Policy | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """Each station behind its own meter. `pv` is from `read_pv`; the load is the log's, or else is simulated."""
    scenario, options, started = load_scenario(scenario), options or SolarOptions(), time.monotonic()
    if (beta := chebyshev_factor(options.windows, 1 - options.confidence)) == math.inf:
        raise InputError(
            f"a confidence of {options.confidence:g} needs "
            f"{math.ceil(1 / (1 - options.confidence))} windows or more; raise --windows"
        )
    if log and policy:
        raise InputError("the load comes from the log or from a simulation under a policy; give one of them")
    if log:
        loads = [traces.load_from_log(log, station) for station in scenario.stations]
    else:
        simulated = simulated_load_kw(scenario, policy, _RUNS, seed)
        loads = [
            Hourly("simulation", np.arange(len(simulated)).astype("datetime64[D]"), own)
            for own in simulated.transpose(2, 0, 1)
        ]
    sun_parts, load_parts = traces.split(pv, 365), [traces.split(load, options.window_days) for load in loads]
    rows: Rows = []
    curve_rows: Rows = []
    service, all_curves = [], []
    for station, load, parts in zip(scenario.stations, loads, load_parts, strict=True):
        generator = np.random.default_rng([check_seed(seed), len(rows)])
        sizing, held = (
            traces.windows(own, sun, count, options.window_days, generator, dated=log is not None)
            for own, sun, count in zip(
                parts or (load, load), sun_parts or (pv, pv), (options.windows, _HELD_BACK_WINDOWS), strict=True
            )
        )
        curves = sizing_curves(*sizing, options)
        row = _cheapest(station, curves, sizing, options)
        met = _grid_shares(*held, row["pv_kw"], row["battery_kwh"]) <= options.max_grid_share + 1e-9
        rows.append(row | {"held_back_met": float(met.mean())})
        service.append(
            service_row(
                f"{station.name}: windows within the limit",
                options.confidence,
                options.confidence,
                met.mean(),
                half_width(1.0 * met),
            )
        )
        curve_rows += [
            {
                "station": station.name,
                "battery_kwh": float(kwh),
                "pv_kw": float(kw) if kw < math.inf else None,
                "infeasible_windows": int(count),
            }
            for kwh, kw, count in zip(
                curves.batteries, curves.envelope, np.isinf(curves.pv_needed).sum(axis=0), strict=True
            )
        ]
        all_curves.append(curves)
        if progress:
            progress(len(rows), len(loads))
    cost, largest = sum(row["cost"] for row in rows), int(np.argmax([row["cost"] for row in rows]))
    facts = {
        "capital_cost": cost,
        "beta": beta,
        "held_back_met": float(np.mean([row["held_back_met"] for row in rows])),
    }
    origin = f"from {log.source}" if log else "simulated " + ("under the policy" if policy else "at the lowest prices")
    notes = (
        f"At most {options.max_grid_share:.0%} of the load may come from the grid, in {options.confidence:.0%} of "
        f"{options.window_days}-day windows. PV costs {options.pv_cost_per_kw:,g} a kW and "
        f"a battery {options.battery_cost_per_kwh:,g} a kWh.",
        f"The load is {origin}; the sun is from {pv.source}, {len(pv.days)} days.",
        *pv.notes,
        "Held-back windows have "
        f"{'later' if all(load_parts) else 'later or, where the log is short, the same'} days of load, and "
        f"{'a later year of sun' if sun_parts else 'the same days of sun, as there are under two years of it'}.",
        f"A window is infeasible if {MOST_PV} times the PV that yields its energy is "
        "too little; it counts against the confidence.",
        "The scenario gets the mean day of sun, and a battery that stores surplus PV in place of any earlier schedule.",
    )
    plan = scenario.replace(
        stations=[_equipped(scenario, s, row, pv) for s, row in zip(scenario.stations, rows, strict=True)]
    )
    tables = {"stations": rows, "service": service, "curves": curve_rows}
    return Plan(
        plan,
        "solar",
        Status(cost, None, time.monotonic() - started),
        facts,
        tables,
        notes,
        {"solar": partial(_plot, all_curves[largest], rows[largest])},
    )


def _grid_shares(loads: np.ndarray, suns: np.ndarray, pv_kw: float, battery_kwh: float) -> np.ndarray:
    return np.array(
        [
            dispatch.grid_kwh(load, sun, pv_kw, battery_kwh) / max(load.sum(), 1e-9)
            for load, sun in zip(loads, suns, strict=True)
        ]
    )


def _cheapest(
    station: Station, curves: SizingCurves, sizing: tuple[np.ndarray, np.ndarray], options: SolarOptions
) -> dict[str, Any]:
    """Storage that the station has is kept, and not paid for again."""
    envelope, owned = curves.envelope, station.battery.capacity_kwh if station.battery else 0.0
    if not (robust := np.flatnonzero(np.isfinite(envelope))).size:
        dark = _grid_shares(*sizing, 1e9, 0.0).max()
        raise InfeasibleError(
            f"{station.name!r}: {np.isinf(curves.pv_needed[:, -1]).sum()} of "
            f"{options.windows} windows cannot keep the grid's share "
            f"within {options.max_grid_share:g}, with up to {dark:.0%} of the load in the dark; raise --max-grid-share"
            + " or allow a battery"
            * (not options.battery)
        )
    costs = options.pv_cost_per_kw * envelope[robust] + options.battery_cost_per_kwh * (
        curves.batteries[robust] - owned
    ).clip(0)
    best = robust[costs.argmin()]
    return {
        "station": station.name,
        "pv_kw": float(envelope[best]),
        "battery_kwh": float(max(curves.batteries[best], owned)),
        "cost": float(costs.min()),
        "infeasible_windows": int(np.isinf(curves.pv_needed[:, best]).sum()),
        "pv_kw_without_battery": float(envelope[0]) if envelope[0] < math.inf else None,
    }


def _equipped(scenario: Scenario, station: Station, row: dict[str, Any], pv: Hourly) -> Station:
    kwh, efficiency = (
        round(row["battery_kwh"], 3),
        round(math.sqrt(dispatch.CHARGE_EFFICIENCY / dispatch.DISCHARGE_FACTOR), 4),
    )
    battery = {"capacity_kwh": kwh, "power_kw": dispatch.C_RATE * kwh, "efficiency": efficiency, "initial_share": 0.5}
    return station.replace(
        pv_kw=per_slot(scenario, row["pv_kw"] * pv.values.mean(axis=0)), battery=battery if kwh else None
    )


def _plot(curves: SizingCurves, row: dict[str, Any]) -> "Figure":
    from evcs_gym.plots.figures import COLOURS, label, new_figure

    figure, axes = new_figure(1, 1, (7, 4.6))
    ax, marker = axes[0, 0], "_" if len(curves.batteries) == 1 else ""
    ax.plot(curves.batteries, curves.pv_needed.T, color="0.75", linewidth=0.5, marker=marker)[0].set_label("one window")
    ax.plot(curves.batteries, curves.envelope, color="0.15", linewidth=4, alpha=0.35, label="upper envelope")
    ax.plot(curves.batteries, curves.pv_bound, color=COLOURS[0], label="Chebyshev curve on PV")
    ax.plot(curves.battery_bound, curves.pvs, color=COLOURS[1], label="Chebyshev curve on the battery")
    ax.plot(
        row["battery_kwh"],
        row["pv_kw"],
        "o",
        color=COLOURS[2],
        markersize=9,
        label=f"cheapest: {row['pv_kw']:,.0f} kW, {row['battery_kwh']:,.0f} kWh",
    )
    ax.set(title=label(row["station"], 60), xlabel="Battery, kWh", ylabel="PV, kW", ylim=(0, 3 * row["pv_kw"] + 1e-3))
    ax.set_xlim(-0.5, max(curves.batteries[-1], 0.5))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
