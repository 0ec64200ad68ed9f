"""The cheapest PV and battery that keep the grid's share of the load under a limit (Rouhani's thesis, section 4.2)."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from evcs_gym.data import ChargingLog, Hourly
from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, Station
from planning.costs import capital, options_set, station_capital
from planning.onsite.confirming import present_values
from planning.onsite.equipment import panels_kw, site_export_limits
from planning.operation.service_check import ServiceRow
from planning.operation.station_load import per_slot, simulated_load_kw, spans_whole_days
from planning.solar import dispatch, traces
from planning.solar.curves import MOST_PV, SizingCurves, chebyshev_factor, sizing_curves
from planning.solar.options import SolarOptions, with_solar_costs
from planning.solving.results import InfeasibleError, Plan, Record, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNS, _HELD_BACK_WINDOWS = 39, 400  # three years of load
_Windows = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class SolarSummary(Record):
    """The headline numbers of sizing for self-sufficiency.

    Attributes:
        capital_cost: What the new PV and batteries cost to buy.
        beta: The standard deviations by which Chebyshev's bound lies above the mean size.
        held_back_met: The share of held-back windows in which the limit holds, as a mean over the stations.
        npv_gain: What the PV and batteries add to the ledger's NPV. It is negative where they do not pay.
    """

    capital_cost: float
    beta: float
    held_back_met: float
    npv_gain: float


@dataclass(frozen=True)
class SolarStation(Record):
    """One station's sizes.

    Attributes:
        station: Its name.
        pv_kw: Peak PV power, with any that it had.
        battery_kwh: Usable battery capacity, with any that it had.
        cost: What the new PV and battery cost to buy.
        infeasible_windows: Sampled windows in which no PV is enough with this battery.
        pv_kw_without_battery: The PV that would be enough alone, if any is.
        held_back_met: The share of held-back windows in which the limit holds.
    """

    station: str
    pv_kw: float
    battery_kwh: float
    cost: float
    infeasible_windows: int
    pv_kw_without_battery: float | None
    held_back_met: float


@dataclass(frozen=True)
class CurvePoint(Record):
    """The least PV that is enough with one battery, if any is, and the sampled windows in which none is."""

    station: str
    battery_kwh: float
    pv_kw: float | None
    infeasible_windows: int


def size_for_self_sufficiency(
    scenario: Scenario,
    pv: Hourly,
    options: SolarOptions,
    log: ChargingLog | None,
    policy: Policy | None,
    seed: int,
    progress: Progress | None,
) -> Plan:
    """Do the work of `size_solar` for the method `self-sufficiency`."""
    scenario, started = _with_prices(scenario, options), time.monotonic()
    if (beta := chebyshev_factor(options.windows, 1 - options.confidence)) == math.inf:
        raise InputError(
            f"a confidence of {options.confidence:g} needs "
            f"{math.ceil(1 / (1 - options.confidence))} windows or more; raise {option('windows')}"
        )
    own = [i for i, station in enumerate(scenario.stations) if not station.site.competitor]
    if not own:
        raise InputError(f"{scenario.name}: every station is a competitor's, so there is nothing to size")
    if log:
        loads = [traces.load_from_log(log, scenario.stations[i]) for i in own]
    else:
        simulated = simulated_load_kw(scenario, policy, _RUNS, seed)
        loads = [
            Hourly("simulation", np.arange(len(simulated)).astype("datetime64[D]"), simulated[..., i]) for i in own
        ]
    sun_parts, load_parts = traces.split(pv, 365), [traces.split(load, options.window_days) for load in loads]
    stations, rows, points, service, all_curves = list(scenario.stations), [], [], [], []
    for i, load, parts in zip(own, loads, load_parts, strict=True):
        station, generator = stations[i], np.random.default_rng([check_seed(seed), i])
        sizing, held = (
            traces.windows(days, sun, count, options.window_days, generator, dated=log is not None)
            for days, sun, count in zip(
                parts or (load, load), sun_parts or (pv, pv), (options.windows, _HELD_BACK_WINDOWS), strict=True
            )
        )
        curves = sizing_curves(*sizing, options)
        stations[i], infeasible = _cheapest(scenario, station, curves, sizing, pv, options)
        pv_kw, battery = stations[i].site.pv_peak_kw or 0.0, stations[i].battery
        kwh, alone = battery.capacity_kwh if battery else 0.0, _finite(curves.envelope[0])
        met = 1.0 * (_grid_shares(*held, pv_kw, kwh) <= options.max_grid_share + 1e-9)
        cost = station_capital(scenario.costs, stations[i]).total - station_capital(scenario.costs, station).total
        rows.append(SolarStation(station.name, pv_kw, kwh, cost, infeasible, alone, float(met.mean())))
        measure = f"{station.name}: windows within the limit"
        service.append(ServiceRow(measure, options.confidence, options.confidence, float(met.mean()), half_width(met)))
        curve = zip(curves.batteries, curves.envelope, np.isinf(curves.pv_needed).sum(axis=0), strict=True)
        points += [CurvePoint(station.name, float(kwh), _finite(kw), int(count)) for kwh, kw, count in curve]
        all_curves.append(curves)
        if progress:
            progress(len(rows), len(loads))

    planned, largest = scenario.replace(stations=stations), int(np.argmax([row.cost for row in rows]))
    gain = (present_values(planned, policy, seed) - present_values(scenario, policy, seed)).sum(axis=1).mean()
    bought = capital(planned).total - capital(scenario).total
    summary = SolarSummary(bought, beta, float(np.mean([row.held_back_met for row in rows])), float(gain))
    simulated_at = "simulated under the policy" if policy else "simulated at the reference prices"
    notes = [
        *_aim_notes(planned, options, summary),
        f"The load is {f'from {log.source}' if log else simulated_at}; the sun is from {pv.source}, "
        f"{len(pv.days)} days.",
        *pv.notes,
        "Held-back windows have "
        f"{'later' if all(load_parts) else 'later or, where the log is short, the same'} days of load, and "
        f"{'a later year of sun' if sun_parts else 'the same days of sun, as there are under two years of it'}.",
        f"A window is infeasible if {MOST_PV} times the PV that yields its energy is "
        "too little; it counts against the confidence.",
        "The scenario gets the mean day of sun, and a battery that stores surplus PV in place of any earlier schedule. "
        "The feeder is not checked: connect the stations after this step, which adds the export limits that it needs.",
    ]
    if not spans_whole_days(scenario):
        notes.append("The scenario's arrival profile does not span a day, so its PV output is spread over all slots.")
    status = Status(bought, None, time.monotonic() - started)
    records: dict[str, Sequence[Record]] = {"stations": rows, "service": service, "curves": points}
    figures = {"solar": partial(_plot, all_curves[largest], rows[largest])}
    return Plan.of(planned, "solar", status, summary, records, notes, figures)


def _with_prices(scenario: Scenario, options: SolarOptions) -> Scenario:
    """Rouhani's battery has one price a kWh. It holds unless the scenario prices storage or has bought some."""
    stated = {"storage_per_kw", "storage_per_kwh"} & scenario.costs.model_fields_set
    bought = any(station_capital(scenario.costs, station).storage for station in scenario.stations)
    scenario = with_solar_costs(scenario, options)
    if not options.battery or ((stated or bought) and not options_set(options, "battery_cost_per_kwh")):
        return scenario
    per_kw = scenario.costs.storage_per_kw if "storage_per_kw" in stated else 0.0
    return scenario.replace(
        costs=scenario.costs.replace(storage_per_kwh=options.battery_cost_per_kwh, storage_per_kw=per_kw)
    )


def _aim_notes(planned: Scenario, options: SolarOptions, summary: SolarSummary) -> list[str]:
    costs = planned.costs
    notes = [
        f"At most {options.max_grid_share:.0%} of the load may come from the grid, in {options.confidence:.0%} of "
        f"{options.window_days}-day windows. In {costs.currency}, PV costs {costs.pv_per_kw:,g} a kW, and a battery "
        f"{costs.storage_per_kwh:,g} a kWh and {costs.storage_per_kw:,g} a kW."
    ]
    if summary.npv_gain < 0:
        notes.append(
            f"This self-sufficiency lowers the NPV by {-summary.npv_gain:,.0f}. To buy only what pays, choose "
            f"{option('method', 'npv')}."
        )
    if unlimited := [s for s in planned.stations if s.site.pv_area_m2 is None and not s.site.competitor]:
        area = costs.pv_m2_per_kw * max(station.site.pv_peak_kw or 0 for station in unlimited)
        notes.append(f"Sites without pv_area_m2 are taken to have room for any PV; the largest needs {area:,.0f} m².")
    return notes


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _grid_shares(loads: np.ndarray, suns: np.ndarray, pv_kw: float, battery_kwh: float) -> np.ndarray:
    drawn = [dispatch.grid_kwh(load, sun, pv_kw, battery_kwh) for load, sun in zip(loads, suns, strict=True)]
    return np.array(drawn) / loads.sum(axis=1).clip(1e-9)


def _cheapest(
    scenario: Scenario, station: Station, curves: SizingCurves, sizing: _Windows, pv: Hourly, options: SolarOptions
) -> tuple[Station, int]:
    """Return the station at the cheapest point of the envelope that fits, and that point's infeasible windows."""
    envelope, area = curves.envelope, station.site.pv_area_m2
    if not np.isfinite(envelope).any():
        dark = _grid_shares(*sizing, 1e9, 0.0).max()
        raise InfeasibleError(
            f"{station.name!r}: {np.isinf(curves.pv_needed[:, -1]).sum()} of {options.windows} windows cannot keep "
            f"the grid's share within {options.max_grid_share:g}, with up to {dark:.0%} of the load in the dark; "
            f"raise {option('max_grid_share')}{'' if options.battery else ' or allow a battery'}"
        )
    needed_m2 = scenario.costs.pv_m2_per_kw * envelope
    if not len(fitting := np.flatnonzero(np.isfinite(envelope) if area is None else needed_m2 <= area)):
        raise InfeasibleError(
            f"{station.name!r}: keeping the grid's share within {options.max_grid_share:g} takes at least "
            f"{needed_m2.min():,.0f} m² of PV, and site.pv_area_m2 is {area:,.0f}; raise "
            f"{option('max_grid_share')}, or choose {option('method', 'npv')}"
        )
    choices = {k: _equipped(scenario, station, envelope[k], curves.batteries[k], pv) for k in fitting}
    best = min(choices, key=lambda k: station_capital(scenario.costs, choices[k]).total)
    return choices[best], int(np.isinf(curves.pv_needed[:, best]).sum())


def _equipped(scenario: Scenario, station: Station, pv_kw: float, battery_kwh: float, pv: Hourly) -> Station:
    """Return the station with at least these sizes. What it has already is kept, and is not paid for again."""
    old, old_kw = station.battery, panels_kw(scenario, station, pv)
    pv_kw, kwh = max(float(pv_kw), old_kw), max(round(float(battery_kwh), 3), old.capacity_kwh if old else 0.0)
    battery = {
        "capacity_kwh": kwh,
        "power_kw": max(dispatch.C_RATE * kwh, old.power_kw if old else 0.0),
        "efficiency": round(math.sqrt(dispatch.CHARGE_EFFICIENCY / dispatch.DISCHARGE_FACTOR), 4),
        "initial_share": 0.5,
    }
    site = station.site.replace(pv_peak_kw=pv_kw)
    if station.site.pv_peak_kw is None and old_kw:
        site = site.replace(existing_pv_peak_kw=old_kw)
    output = per_slot(scenario, pv_kw * pv.values.mean(axis=0))
    station = station.replace(pv_kw=output, battery=battery if kwh else None, site=site)
    limit = site_export_limits(scenario.costs, station, pv_kw * float(pv.values.max()))[0]  # no larger connection
    is_lower = limit < (math.inf if station.export_limit_kw is None else station.export_limit_kw)
    return station.replace(export_limit_kw=limit) if is_lower else station


def _plot(curves: SizingCurves, row: SolarStation) -> "Figure":
    from evcs_gym.plots import COLOURS, label, new_figure

    figure, axes = new_figure(1, 1, (7, 4.6))
    ax, marker = axes[0, 0], "_" if len(curves.batteries) == 1 else ""
    ax.plot(curves.batteries, curves.pv_needed.T, color="0.75", linewidth=0.5, marker=marker)[0].set_label("one window")
    ax.plot(curves.batteries, curves.envelope, color="0.15", linewidth=4, alpha=0.35, label="upper envelope")
    ax.plot(curves.batteries, curves.pv_bound, color=COLOURS[0], label="Chebyshev curve on PV")
    ax.plot(curves.battery_bound, curves.pvs, color=COLOURS[1], label="Chebyshev curve on the battery")
    ax.plot(
        row.battery_kwh,
        row.pv_kw,
        "o",
        color=COLOURS[2],
        markersize=9,
        label=f"cheapest: {row.pv_kw:,.0f} kW, {row.battery_kwh:,.0f} kWh",
    )
    ax.set(title=label(row.station, 60), xlabel="Battery, kWh", ylabel="PV, kW", ylim=(0, 3 * row.pv_kw + 1e-3))
    ax.set_xlim(-0.5, max(curves.batteries[-1], 0.5))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
