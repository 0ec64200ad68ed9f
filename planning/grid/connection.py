"""A scenario's stations on a feeder: the plan and its account, checked by AC power flow."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.envs import check_seed
from evcs_gym.errors import InputError, option
from evcs_gym.evaluation import half_width
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.simulator import Search, search_seed
from planning.costs import capital, with_costs
from planning.grid import figures
from planning.grid.ac_check import AC_TOLERANCE, ac_differences
from planning.grid.limits import Connection, Hours, peak_kva
from planning.grid.options import COST_FIELDS, GridOptions, storage_modules
from planning.grid.owner import OwnerProblem, power_shares
from planning.grid.reading import load_feeder
from planning.grid.records import BranchUpgrade, ConnectedStation, CostItem, FeederHour, GridSummary
from planning.grid.scenarios import connection_of, placed, upgrade_of, with_prices, with_upgrades
from planning.grid.seasons import DAYS, LOAD_SHAPES, SEASONS
from planning.grid.views import Outcome, as_in_the_thesis, for_the_owner
from planning.onsite.confirming import with_equipment
from planning.onsite.meter import Meter
from planning.operation.service_check import ServiceRow
from planning.operation.station_load import per_slot, sample_load
from planning.solar import npv
from planning.solar.options import SolarOptions, with_solar_costs
from planning.solving.results import InfeasibleError, Plan, Record

_CHECK_RUNS = 8
"""Runs of five weeks on which the planned load is checked."""


def connect(
    scenario: ScenarioLike,
    feeder: Any = "case33bw",
    prices: Hourly | None = None,
    options: GridOptions | None = None,
    *,
    policy: Policy | None = None,
    seed: int = 0,
    pv: Hourly | None = None,
    solar: SolarOptions | None = None,
) -> Plan:
    """Connect the stations to a feeder with the storage, PV, export limits and upgrades that give the highest NPV.

    The stations' load is simulated in running operation. Batteries and PV that a station has are kept. The plan is
    confirmed by pandapower's AC power flow.

    Args:
        scenario: The stations, with their tariffs and costs.
        feeder: Anything that `load_feeder` takes.
        prices: Hourly energy prices from `read_prices`, in place of the scenario's.
        options: The limits, the modules on offer, and whose costs count.
        policy: Sets the drivers' prices in the simulation. By default they are the reference prices.
        seed: Fixes the simulated drivers.
        pv: The output of a kW of PV from `read_pv`. If it is given, PV is sized too.
        solar: The price and the room for that PV. Its battery modules are not used; those of `options` are.

    Returns:
        A plan whose scenario has each station's bus, battery, PV and export limit, the upgrades in `costs`, and the
        feeder's hourly headroom. Its summary is a `GridSummary`. Its tables are `stations`, `upgrades`, `costs`,
        `not_the_stations`, `service` and `hours`.

    Raises:
        InputError: If a station names a bus that the feeder lacks, or if the arguments contradict each other.
        InfeasibleError: If no storage keeps the voltage within its limits.

    Example:
        >>> plan = connect("TwoStations", "case33bw")
        >>> plan.summary.highest_loading <= 1 and plan.summary.lowest_voltage >= 0.9
        True
    """
    feeder = load_feeder(feeder)
    options = options or GridOptions()
    started = time.monotonic()
    _check_arguments(options, pv, solar)
    scenario = with_upgrades(with_costs(load_scenario(scenario), options, COST_FIELDS), [])
    price_notes: list[str] = []
    pv_notes: list[str] = []
    if prices is not None:
        scenario, price_notes = with_prices(scenario, prices, options.season)
    modules = storage_modules(options)
    if pv is not None:
        solar = solar or SolarOptions()
        scenario = with_solar_costs(scenario, solar)
        if not solar.battery:
            modules = replace(modules, max_kw=0, max_kwh=0)
        meters = npv.solar_meters(scenario, pv, solar, modules, policy, seed)
        pv_notes = npv.pv_notes(scenario, pv, solar)
    else:
        sample = sample_load(scenario, policy, search_seed(Search.EQUIPMENT, check_seed(seed)))
        meters = [Meter(sample, i, modules, keeps_battery=_keeps_battery(scenario, i)) for i in range(len(sample.kw))]
    connection, feeder_notes = connection_of(meters, feeder, options)
    if options.view == "owner":
        outcome = for_the_owner(connection, meters, policy, seed, started)
    else:
        outcome = as_in_the_thesis(connection, meters, prices)
    notes = [*feeder_notes, *price_notes, *outcome.notes, *_notes(scenario, options, policy), *pv_notes]
    return _plan(connection, meters, outcome, notes, policy, seed)


def _plan(
    connection: Connection,
    meters: Sequence[Meter],
    outcome: Outcome,
    notes: list[str],
    policy: Policy | None,
    seed: int,
) -> Plan:
    """Write the outcome into the scenario, check it on other days and by AC power flow, and give its account."""
    hours = Hours(connection, LOAD_SHAPES.ravel())
    spare_kw = _spare_kw(meters, hours, outcome)
    planned = _planned_scenario(meters, hours, outcome, spare_kw)
    other_days = sample_load(meters[0].scenario, policy, seed, _CHECK_RUNS)
    other_meters = [replace(meter, sample=other_days) for meter in meters]
    cost_items = _cost_items(connection, outcome)
    summary = GridSummary(
        capital_cost=capital(planned).total - capital(meters[0].scenario).total,
        total_cost=cost_items[-1].cost,
        share_of_hours_above_headroom=_share_above_headroom(other_meters, outcome, spare_kw),
        negative_price_hours=int((outcome.prices < 0).sum()),
        charge_discharge_binaries=outcome.used_binaries,
        feeder_upgrade_cost=connection.own_upgrade_cost,
        npv_gain=outcome.npv_gain,
        **_confirmed_extremes(meters, hours, outcome),
    )
    records: dict[str, Sequence[Record]] = {
        "stations": _stations(planned, meters, outcome),
        "upgrades": [
            BranchUpgrade(item.branch, float(connection.rating_kva[k]), item.added_kva, item.cost, item.feeder_cost)
            for k, item in zip(_upgraded_branches(connection, outcome), planned.costs.upgrades, strict=True)
        ],
        "costs": cost_items,
        "not_the_stations": _costs_of_others(hours, outcome),
        "service": [_peak_hour_check(meters, other_meters)],
        "hours": _hours(hours, outcome, spare_kw),
    }
    if summary.highest_voltage > connection.options.max_voltage - 1e-4:
        notes = [*notes, "The upper voltage limit binds. It is not convex, so a plan below the stated bound may exist."]
    draw = {
        "feeder": partial(figures.plot_load, hours, outcome),
        "voltage": partial(figures.plot_limits, hours, outcome),
    }
    return Plan.of(planned, "grid", outcome.status, summary, records, notes, draw)


def _check_arguments(options: GridOptions, pv: Hourly | None, solar: SolarOptions | None) -> None:
    if solar is not None and pv is None:
        raise InputError(f"{option('solar')} has no effect without a table of PV output; give {option('pv')}")
    if pv is not None and options.view == "thesis":
        raise InputError(f"the thesis's view sizes no PV; leave out {option('pv')} or choose {option('view', 'owner')}")
    if solar is not None and "method" in solar.model_fields_set and solar.method != "npv":
        raise InputError("connect sizes PV for the highest NPV; for self-sufficiency, call size_solar first")


def _keeps_battery(scenario: Scenario, index: int) -> bool:
    """Tell whether a station's battery must stay as it is.

    A battery that only stores surplus PV may be there for self-sufficiency, which a new schedule would undo.
    """
    station = scenario.stations[index]
    stores_surplus = station.battery is not None and any(station.pv_kw) and not any(station.battery.grid_target_kw)
    return station.site.competitor or stores_surplus


def _upgraded_branches(connection: Connection, outcome: Outcome) -> list[int]:
    return np.flatnonzero(connection.own_upgrade_kva + outcome.upgrade_kva).tolist()


def _spare_kw(meters: Sequence[Meter], hours: Hours, outcome: Outcome) -> np.ndarray:
    """Return for each hour how much more the stations could draw together."""
    base_kw = outcome.station_kw
    if hours.connection.options.view == "owner":
        base_kw = base_kw.clip(0)  # one station's export makes no room for another that is on a different branch
    above_base_kw = hours.headroom_kw(base_kw, power_shares(meters), outcome.upgrade_kva)
    return above_base_kw + (base_kw - outcome.station_kw).sum(axis=1)


def _planned_scenario(meters: Sequence[Meter], hours: Hours, outcome: Outcome, spare_kw: np.ndarray) -> Scenario:
    """Return the scenario with the buses, the equipment, the upgrades, the feeder's headroom and any power caps."""
    connection, sample = hours.connection, meters[0].sample
    options = connection.options
    scenario = placed(with_equipment(meters, outcome.equipment), connection)

    def in_season(hourly_kw: np.ndarray) -> np.ndarray:
        days = hourly_kw.reshape(len(SEASONS), 24)
        day = days.min(axis=0) if options.season == "year" else days[SEASONS.index(options.season)]
        return per_slot(scenario, day.clip(0), lowest=True)

    stations = list(scenario.stations)
    headroom_kw = outcome.station_kw.sum(axis=1) + spare_kw
    for i, station in enumerate(stations):
        mean_kw = np.tile(sample.busiest_day(sample.kw[i]), len(SEASONS))
        if station.site.competitor:  # the simulator holds all of its stations against the headroom
            headroom_kw = headroom_kw + mean_kw
        elif options.cap_power:
            room_kw = hours.headroom_kw(outcome.station_kw, np.eye(len(stations))[i], outcome.upgrade_kva)
            cap_kw = scenario.by_slot(in_season(mean_kw + room_kw))
            if station.power_cap_kw:
                cap_kw = np.minimum(cap_kw, scenario.by_slot(station.power_cap_kw))
            stations[i] = station.replace(power_cap_kw=cap_kw)
    energy = scenario.energy.replace(feeder_headroom_kw=in_season(headroom_kw))
    upgrades = [upgrade_of(connection, k, outcome.upgrade_kva[k]) for k in _upgraded_branches(connection, outcome)]
    return with_upgrades(scenario.replace(stations=stations, energy=energy), upgrades)


def _peak_hour_check(meters: Sequence[Meter], other_meters: Sequence[Meter]) -> ServiceRow:
    """Set the stations' planned mean load in their peak hour beside its mean on other simulated days."""
    planned_kw = meters[0].sample.mean_days(np.sum([meter.load_kw for meter in meters], axis=0))
    kind, hour = np.unravel_index(planned_kw.argmax(), planned_kw.shape)
    other_days = other_meters[0].sample
    other_kw = other_days.hourly(np.sum([meter.load_kw for meter in other_meters], axis=0))
    by_run = other_kw[other_days.kinds == kind, hour].mean(axis=0)
    return ServiceRow(
        "mean load in the peak hour, kW", None, float(planned_kw.max()), float(by_run.mean()), half_width(by_run)
    )


def _share_above_headroom(meters: Sequence[Meter], outcome: Outcome, spare_kw: np.ndarray) -> float:
    """Return the share of the year's hours in which the meters' random import is above the feeder's headroom."""
    imports = [meter.import_kw(added) for meter, added in zip(meters, outcome.equipment, strict=True)]
    import_kw = meters[0].sample.hourly(np.sum(imports, axis=0))  # (days, 24, runs)
    headroom_kw = (outcome.station_kw.sum(axis=1) + spare_kw).reshape(len(SEASONS), 1, 24, 1)
    by_season = (import_kw > headroom_kw + 1e-3).mean(axis=(1, 2, 3))
    return float(by_season @ DAYS / DAYS.sum())


def _confirmed_extremes(meters: Sequence[Meter], seasons: Hours, outcome: Outcome) -> dict[str, Any]:
    """Return the fields of `GridSummary` that the AC power flow confirms.

    It is run on the seasons' days, and where there is any generation also on the darkest and the sunniest day.
    """
    connection, equipment = seasons.connection, outcome.equipment
    days = [(seasons, outcome.station_kw)]
    has_pv = any(any(meter.station.pv_kw) for meter in meters) or any(added.pv_kw for added in equipment)
    others_generate = (connection.feeder.fixed_load.real < -1e-9).any()
    if connection.options.view == "owner" and (has_pv or others_generate):
        problem = OwnerProblem(connection, meters, reserve_kw=np.zeros((24, len(meters))))
        days.append((connection.darkest_day, problem.dark_kw(equipment)))
        days.append((connection.sunniest_day, -problem.export_kw(equipment)))
    voltage_error, import_error = ac_differences(days)
    if not voltage_error <= AC_TOLERANCE:
        raise InfeasibleError(
            f"{connection.feeder.name}: the AC power flow differs from the plan's by {voltage_error:.2g} p.u., so the "
            "plan is not confirmed; remove elements that control voltage or are not symmetric"
        )
    states = [hours.state(kw) for hours, kw in days]
    return {
        "lowest_voltage": min(float(state.voltage.min()) for state in states),
        "highest_voltage": max(float(state.voltage.max()) for state in states),
        "highest_loading": float((peak_kva(*states) / (connection.capacity_kva + outcome.upgrade_kva)).max()),
        "ac_hours_checked": sum(len(kw) for _, kw in days),
        "ac_voltage_error": voltage_error,
        "ac_import_error_kw": import_error,
    }


def _cost_items(connection: Connection, outcome: Outcome) -> list[CostItem]:
    """Return the items of the cost that was minimised. The last is their total."""
    by_branch = connection.cost_per_kva * outcome.upgrade_kva
    costs = {
        "substation": by_branch[connection.is_transformer].sum(),
        "lines": by_branch[~connection.is_transformer].sum(),
        **outcome.costs,
    }
    costs["total"] = sum(costs.values())
    return [CostItem(item, float(cost) + 0.0) for item, cost in costs.items()]


def _costs_of_others(hours: Hours, outcome: Outcome) -> list[CostItem]:
    """Return the present costs that the stations do not pay."""
    feeder = hours.connection.feeder
    present_prices = outcome.weights * outcome.prices
    customers_kw = 1000 * (hours.shares * feeder.load.real.sum() + feeder.fixed_load.real.clip(0).sum())
    losses_kw = hours.state(outcome.station_kw).import_kw - hours.alone.import_kw - outcome.station_kw.sum(axis=1)
    return [
        CostItem("the feeder's own overload", hours.connection.own_upgrade_cost),
        CostItem("other customers' energy", float(present_prices @ customers_kw) + 0.0),
        CostItem("the feeder's added losses", float(present_prices @ losses_kw) + 0.0),
    ]


def _stations(planned: Scenario, meters: Sequence[Meter], outcome: Outcome) -> list[ConnectedStation]:
    return [
        ConnectedStation(
            station.name,
            station.site.bus,
            float(meter.sample.busiest_day(meter.load_kw).max()),
            added.storage_kw,
            added.storage_kwh,
            added.pv_kw,
            station.export_limit_kw,
        )
        for station, meter, added in zip(planned.stations, meters, outcome.equipment, strict=True)
    ]


def _hours(hours: Hours, outcome: Outcome, spare_kw: np.ndarray) -> list[FeederHour]:
    state = hours.state(outcome.station_kw)
    stations_kw = outcome.load_kw.sum(axis=1)
    storage_kw = (outcome.station_kw.sum(axis=1) - stations_kw).round(7) + 0.0
    loading = state.current_kva / (hours.connection.capacity_kva + outcome.upgrade_kva)[:, None]
    return [
        FeederHour(
            season=SEASONS[hour // 24],
            hour=hour % 24,
            price_per_kwh=float(outcome.prices[hour]),
            import_kw=float(state.import_kw[hour]),
            stations_kw=float(stations_kw[hour]),
            storage_kw=float(storage_kw[hour]),
            spare_kw=float(spare_kw[hour]),
            lowest_voltage=float(state.voltage[:, hour].min()),
            highest_loading=float(loading[:, hour].max()),
        )
        for hour in range(len(spare_kw))
    ]


def _notes(scenario: Scenario, options: GridOptions, policy: Policy | None) -> list[str]:
    costs, quantile = scenario.costs, options.load_quantile
    load = "mean load" if quantile is None else f"load on all but {100 * (1 - quantile):.3g}% of days"
    headroom = "the least headroom of any season" if options.season == "year" else f"the {options.season} headroom"
    return [
        f"The plan is for the stations' {load}, simulated "
        f"{'under the policy' if policy else 'at the reference prices'}. Single hours scatter around it: the grid "
        f"objective, {option('cap_power', True)} or a high {option('load_quantile')} keeps them within the headroom.",
        f"In {costs.currency}, storage costs {costs.storage_per_kw:g} a kW and {costs.storage_per_kwh:g} a kWh, a "
        f"transformer {costs.transformer_per_kva:g} a kVA and a line {costs.line_per_kva_km:g} a kVA·km. "
        f"The scenario gets {headroom}.",
        "The other customers' energy is what they consume on each season's heaviest day, at the prices of the plan.",
    ]
