"""The cheapest PV and battery that keep the grid's share of the load under a limit (Rouhani's thesis, section 4.2)."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from evcs_gym.data import ChargingLog, Hourly
from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation import Progress, half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, Station
from evcs_gym.simulator import Search, search_seed
from planning.costs import capital, options_set, station_capital
from planning.onsite.confirming import present_values
from planning.onsite.equipment import NO_MODULES, panels_kw, site_export_limits
from planning.onsite.meter import Meter
from planning.onsite.weather import weather_notes, with_weather_costs
from planning.operation.service_check import ServiceRow
from planning.operation.station_load import per_slot, sample_load, simulated_load_kw, spans_whole_days
from planning.solar import dispatch, traces
from planning.solar.curves import MOST_PV, SizingCurves, chebyshev_factor, sizing_curves
from planning.solar.figures import plot_curves
from planning.solar.options import SolarOptions, with_solar_costs
from planning.solving.results import InfeasibleError, Plan, Record, Status

_RUNS = 39
"""This many runs of four weeks give three years of load."""
_HELD_BACK_WINDOWS = 400
_Windows = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class SolarSummary(Record):
    """The headline numbers of sizing for self-sufficiency.

    Attributes:
        capital_cost: What the new PV and batteries cost to buy.
        beta: The standard deviations by which Chebyshev's bound lies above the mean size.
        held_back_met: The share of held-back windows in which the limit holds, as a mean over the stations.
        npv_gain: What the PV and batteries add to the ledger's NPV. It is negative where they do not pay.

    Example:
        >>> SolarSummary(900_000.0, 4.499, 1.0, -400_000.0).row()["held_back_met"]
        1.0
    """

    capital_cost: float
    beta: float
    held_back_met: float
    npv_gain: float


@dataclass(frozen=True)
class SolarStation(Record):
    """The sizes that make one station self-sufficient.

    Attributes:
        station: Its name.
        pv_kw: Peak PV power, with any that it had.
        battery_kwh: Usable battery capacity, with any that it had.
        cost: What the new PV and battery cost to buy.
        infeasible_windows: Sampled windows in which no PV is enough with this battery.
        pv_kw_without_battery: The PV that would be enough alone, if any is.
        held_back_met: The share of held-back windows in which the limit holds.

    Example:
        >>> row = SolarStation("north", 100.0, 200.0, 342_000.0, 0, None, 1.0)
        >>> row.pv_kw_without_battery is None  # no PV is enough alone
        True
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
    """One point of a station's sizing curve for self-sufficiency.

    Attributes:
        station: The station's name.
        battery_kwh: A usable battery capacity.
        pv_kw: The least peak PV power that is enough with this battery, or None if none is.
        infeasible_windows: The sampled windows in which no PV is enough with this battery.

    Example:
        >>> CurvePoint("north", 200.0, 100.0, 0).row()
        {'station': 'north', 'battery_kwh': 200.0, 'pv_kw': 100.0, 'infeasible_windows': 0}
    """

    station: str
    battery_kwh: float
    pv_kw: float | None
    infeasible_windows: int


class _Sized(NamedTuple):
    """One station with its new equipment, and the account of it."""

    station: Station
    row: SolarStation
    service: ServiceRow
    curves: SizingCurves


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
    started = time.monotonic()
    scenario = _with_prices(scenario, options)
    beta = chebyshev_factor(options.windows, 1 - options.confidence)
    if beta == math.inf:
        raise InputError(
            f"a confidence of {options.confidence:g} needs "
            f"{math.ceil(1 / (1 - options.confidence))} windows or more; raise {option('windows')}"
        )
    loads = _loads(scenario, log, policy, seed)
    stations = list(scenario.stations)
    sized = []
    for i, load in loads.items():
        generator = np.random.default_rng([check_seed(seed), i])
        sized.append(_size_station(scenario, stations[i], load, pv, options, generator, dated=log is not None))
        stations[i] = sized[-1].station
        if progress:
            progress(len(sized), len(loads))

    planned = _in_real_weather(scenario, stations, pv, policy, seed)
    before = _in_real_weather(scenario, scenario.stations, pv, policy, seed)
    gains = present_values(planned, policy, seed) - present_values(before, policy, seed)
    summary = SolarSummary(
        capital_cost=capital(planned).total - capital(scenario).total,
        beta=beta,
        held_back_met=float(np.mean([each.row.held_back_met for each in sized])),
        npv_gain=float(gains.sum(axis=1).mean()),
    )
    if log:
        origin = f"from {log.source}"
    else:
        origin = "simulated under the policy" if policy else "simulated at the reference prices"
    notes = _aim_notes(planned, options, summary) + _method_notes(scenario, origin, list(loads.values()), pv, options)
    notes += weather_notes(planned)
    records: dict[str, Sequence[Record]] = {
        "stations": [each.row for each in sized],
        "service": [each.service for each in sized],
        "curves": [point for each in sized for point in _curve_points(each)],
    }
    dearest = max(sized, key=lambda each: each.row.cost)
    figure = partial(plot_curves, dearest.curves, dearest.row.station, dearest.row.pv_kw, dearest.row.battery_kwh)
    status = Status(summary.capital_cost, None, time.monotonic() - started)
    return Plan.of(planned, "solar", status, summary, records, notes, {"solar": figure})


def _in_real_weather(
    scenario: Scenario, stations: Sequence[Station], pv: Hourly, policy: Policy | None, seed: int
) -> Scenario:
    """Return the scenario with these stations, and with what the table's real days add to their bills."""
    if spans_whole_days(scenario) and any(station.site.new_pv_peak_kw for station in stations):
        sample = sample_load(scenario, policy, search_seed(Search.EQUIPMENT, check_seed(seed)))
        stations = [with_weather_costs(Meter(sample, i, NO_MODULES, pv), station) for i, station in enumerate(stations)]
    return scenario.replace(stations=stations)


def _loads(scenario: Scenario, log: ChargingLog | None, policy: Policy | None, seed: int) -> dict[int, Hourly]:
    """Return the hourly load of each of the owner's stations, by its position in the scenario."""
    own = [i for i, station in enumerate(scenario.stations) if not station.site.competitor]
    if not own:
        raise InputError(f"{scenario.name}: every station is a competitor's, so there is nothing to size")
    if log:
        return {i: traces.load_from_log(log, scenario.stations[i]) for i in own}
    simulated_kw = simulated_load_kw(scenario, policy, _RUNS, seed)
    days = np.arange(len(simulated_kw)).astype("datetime64[D]")
    return {i: Hourly("simulation", days, simulated_kw[..., i]) for i in own}


def _size_station(
    scenario: Scenario,
    station: Station,
    load: Hourly,
    pv: Hourly,
    options: SolarOptions,
    generator: np.random.Generator,
    *,
    dated: bool,
) -> _Sized:
    """Size one station on sampled windows, and try the sizes on windows of the days that were held back."""
    days = options.window_days
    sizing_load, held_load = traces.split(load, days) or (load, load)
    sizing_sun, held_sun = traces.split(pv, 365) or (pv, pv)
    sizing = traces.windows(sizing_load, sizing_sun, options.windows, days, generator, dated=dated)
    held_back = traces.windows(held_load, held_sun, _HELD_BACK_WINDOWS, days, generator, dated=dated)

    curves = sizing_curves(*sizing, options)
    equipped, infeasible = _cheapest(scenario, station, curves, sizing, pv, options)
    pv_kw = equipped.site.pv_peak_kw or 0.0
    battery_kwh = equipped.battery.capacity_kwh if equipped.battery else 0.0
    met = (_grid_shares(*held_back, pv_kw, battery_kwh) <= options.max_grid_share + 1e-9).astype(float)
    row = SolarStation(
        station=station.name,
        pv_kw=pv_kw,
        battery_kwh=battery_kwh,
        cost=station_capital(scenario.costs, equipped).total - station_capital(scenario.costs, station).total,
        infeasible_windows=infeasible,
        pv_kw_without_battery=_finite(curves.envelope[0]),
        held_back_met=float(met.mean()),
    )
    measure = f"{station.name}: windows within the limit"
    service = ServiceRow(measure, options.confidence, options.confidence, row.held_back_met, half_width(met))
    return _Sized(equipped, row, service, curves)


def _curve_points(sized: _Sized) -> list[CurvePoint]:
    curves = sized.curves
    points = zip(curves.batteries, curves.envelope, np.isinf(curves.pv_needed).sum(axis=0), strict=True)
    return [CurvePoint(sized.station.name, float(kwh), _finite(kw), int(count)) for kwh, kw, count in points]


def _with_prices(scenario: Scenario, options: SolarOptions) -> Scenario:
    """Write the prices of PV and storage into the scenario.

    Rouhani's battery has a price for each kWh and none for its power. The option's default is used only where the
    scenario neither prices storage nor has bought any.
    """
    stated = {"storage_per_kw", "storage_per_kwh"} & scenario.costs.model_fields_set
    has_bought = any(station_capital(scenario.costs, station).storage for station in scenario.stations)
    keeps_own_prices = (bool(stated) or has_bought) and not options_set(options, "battery_cost_per_kwh")
    scenario = with_solar_costs(scenario, options)
    if keeps_own_prices or not options.battery:
        return scenario
    per_kw = scenario.costs.storage_per_kw if "storage_per_kw" in stated else 0.0
    return scenario.replace(
        costs=scenario.costs.replace(storage_per_kwh=options.battery_cost_per_kwh, storage_per_kw=per_kw)
    )


def _method_notes(scenario: Scenario, origin: str, loads: list[Hourly], pv: Hourly, options: SolarOptions) -> list[str]:
    load_is_split = all(traces.split(load, options.window_days) for load in loads)
    held_load = "later" if load_is_split else "later or, where the log is short, the same"
    held_sun = (
        "a later year of sun" if traces.split(pv, 365) else "the same days of sun, as there are under two years of it"
    )
    notes = [
        f"The load is {origin}; the sun is from {pv.source}, {len(pv.days)} days.",
        *pv.notes,
        f"Held-back windows have {held_load} days of load, and {held_sun}.",
        f"A window is infeasible if {MOST_PV} times the PV that yields its energy is "
        "too little; it counts against the confidence.",
        "The scenario gets a battery that stores surplus PV in place of any earlier schedule. "
        "The feeder is not checked: connect the stations after this step, which adds the export limits that it needs.",
    ]
    if not spans_whole_days(scenario):
        notes.append("The scenario's arrival profile does not span a day, so its PV output is spread over all slots.")
    return notes


def _aim_notes(planned: Scenario, options: SolarOptions, summary: SolarSummary) -> list[str]:
    costs = planned.costs
    notes = [
        f"At most {100 * options.max_grid_share:g}% of the load may come from the grid, in "
        f"{100 * options.confidence:g}% of {options.window_days}-day windows. In {costs.currency}, PV costs "
        f"{costs.pv_per_kw:,g} a kW, and a battery {costs.storage_per_kwh:,g} a kWh and {costs.storage_per_kw:,g} a kW."
    ]
    if summary.npv_gain < 0:
        notes.append(
            f"This self-sufficiency lowers the NPV by {-summary.npv_gain:,.0f}. To buy only what pays, choose "
            f"{option('method', 'npv')}."
        )
    sites = [station.site for station in planned.stations if not station.site.competitor]
    if unlimited := [site for site in sites if site.pv_area_m2 is None]:
        area = costs.pv_m2_per_kw * max(site.pv_peak_kw or 0 for site in unlimited)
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
        dark = _grid_shares(*sizing, pv_kw=1e9, battery_kwh=0.0).max()
        raise InfeasibleError(
            f"{station.name!r}: {np.isinf(curves.pv_needed[:, -1]).sum()} of {options.windows} windows cannot keep "
            f"the grid's share within {options.max_grid_share:g}, with up to {dark:.0%} of the load in the dark; "
            f"raise {option('max_grid_share')}{'' if options.battery else ' or allow a battery'}"
        )
    needed_m2 = scenario.costs.pv_m2_per_kw * envelope
    fitting = np.flatnonzero(np.isfinite(envelope) if area is None else needed_m2 <= area)
    if not len(fitting):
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
    old = station.battery
    old_kw = panels_kw(scenario, station, pv)
    pv_kw = max(float(pv_kw), old_kw)
    kwh = max(round(float(battery_kwh), 3), old.capacity_kwh if old else 0.0)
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
    # The lowest of these limits needs no larger connection.
    limit = site_export_limits(scenario.costs, station, pv_kw * float(pv.values.max()))[0]
    is_lower = limit < (math.inf if station.export_limit_kw is None else station.export_limit_kw)
    return station.replace(export_limit_kw=limit) if is_lower else station
