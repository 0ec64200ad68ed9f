"""A scenario's stations on a feeder: the plan and its account, checked by AC power flow."""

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
from planning.grid.checking import AC_TOLERANCE, ac_differences
from planning.grid.limits import Connection, Hours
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
        InputError: If a station names a bus that the feeder lacks, or the arguments contradict each other.
        InfeasibleError: If no storage keeps the voltage within its limits.

    Example:
        >>> plan = connect("TwoStations", "case33bw")
        >>> plan.summary.highest_loading <= 1 and plan.summary.lowest_voltage >= 0.9
        True
    """
    feeder, options, started = load_feeder(feeder), options or GridOptions(), time.monotonic()
    _check_arguments(options, pv, solar)
    scenario = with_upgrades(with_costs(load_scenario(scenario), options, COST_FIELDS), [])
    scenario, price_notes = with_prices(scenario, prices, options.season) if prices else (scenario, [])
    modules = storage_modules(options)
    if pv is not None:
        solar = solar or SolarOptions()
        scenario = with_solar_costs(scenario, solar)
        modules = modules if solar.battery else replace(modules, max_kw=0, max_kwh=0)
        meters = npv.solar_meters(scenario, pv, solar, modules, policy, seed)
    else:
        sample = sample_load(scenario, policy, search_seed(Search.EQUIPMENT, check_seed(seed)))
        meters = [Meter(sample, i, modules, keeps_battery=_keeps_battery(scenario, i)) for i in range(len(sample.kw))]
    connection, notes = connection_of(meters, feeder, options)
    if options.view == "owner":
        outcome = for_the_owner(connection, meters, policy, seed, started)
    else:
        outcome = as_in_the_thesis(connection, meters, prices)

    hours, upgrades = Hours(connection, LOAD_SHAPES.ravel()), outcome.upgrade_kva
    # One station's export makes no room for another that is on a different branch.
    base_kw = outcome.station_kw.clip(0) if options.view == "owner" else outcome.station_kw
    spare_kw = hours.headroom_kw(base_kw, power_shares(meters), upgrades) + (base_kw - outcome.station_kw).sum(axis=1)
    planned = _written(meters, hours, outcome, spare_kw)
    service, share_above = _on_other_days(meters, outcome, spare_kw, policy, seed)
    cost_items, other_items = _cost_items(hours, outcome)
    summary = GridSummary(
        capital_cost=capital(planned).total - capital(scenario).total,
        total_cost=cost_items[-1].cost,
        share_of_hours_above_headroom=share_above,
        negative_price_hours=int((outcome.prices < 0).sum()),
        charge_discharge_binaries=outcome.used_binaries,
        feeder_upgrade_cost=other_items[0].cost,
        npv_gain=outcome.npv_gain,
        **_confirmed_extremes(meters, hours, outcome),
    )
    records: dict[str, Sequence[Record]] = {
        "stations": _stations(planned, meters, outcome),
        "upgrades": [
            BranchUpgrade(item.branch, float(connection.rating_kva[k]), item.added_kva, item.cost, item.feeder_cost)
            for k, item in zip(_upgraded(connection, outcome), planned.costs.upgrades, strict=True)
        ],
        "costs": cost_items,
        "not_the_stations": other_items,
        "service": [service],
        "hours": _hours(hours, outcome, spare_kw),
    }
    notes += price_notes + outcome.notes + _notes(planned, options, policy)
    notes += npv.pv_notes(scenario, pv, solar) if pv is not None and solar else []
    if summary.highest_voltage > options.max_voltage - 1e-4:
        notes.append("The upper voltage limit binds. It is not convex, so a plan below the stated bound may exist.")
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


def _keeps_battery(scenario: Scenario, i: int) -> bool:
    """A battery that only stores surplus PV may be there for self-sufficiency, which a new schedule would undo."""
    station = scenario.stations[i]
    stores_surplus = station.battery is not None and any(station.pv_kw) and not any(station.battery.grid_target_kw)
    return station.site.competitor or stores_surplus


def _upgraded(connection: Connection, outcome: Outcome) -> list[int]:
    return np.flatnonzero(connection.own_upgrade_kva + outcome.upgrade_kva).tolist()


def _written(meters: Sequence[Meter], hours: Hours, outcome: Outcome, spare_kw: np.ndarray) -> Scenario:
    connection, options, sample = hours.connection, hours.connection.options, meters[0].sample
    scenario = placed(with_equipment(meters, outcome.equipment), connection)

    def in_season(values: np.ndarray) -> np.ndarray:
        days = values.reshape(len(SEASONS), 24)
        day = days.min(axis=0) if options.season == "year" else days[SEASONS.index(options.season)]
        return per_slot(scenario, day.clip(0), lowest=True)

    stations, headroom_kw = list(scenario.stations), outcome.station_kw.sum(axis=1) + spare_kw
    for i, station in enumerate(stations):
        mean_kw = np.tile(sample.busiest_day(sample.kw[i]), len(SEASONS))
        if station.site.competitor:  # the simulator holds all of its stations against the headroom
            headroom_kw = headroom_kw + mean_kw
        elif options.cap_power:
            room = hours.headroom_kw(outcome.station_kw, np.eye(len(stations))[i], outcome.upgrade_kva)
            caps = scenario.by_slot(in_season(mean_kw + room)), scenario.by_slot(station.power_cap_kw or [np.inf])
            stations[i] = station.replace(power_cap_kw=np.minimum(*caps))
    energy = scenario.energy.replace(feeder_headroom_kw=in_season(headroom_kw))
    upgrades = [upgrade_of(connection, k, outcome.upgrade_kva[k]) for k in _upgraded(connection, outcome)]
    return with_upgrades(scenario.replace(stations=stations, energy=energy), upgrades)


def _on_other_days(
    meters: Sequence[Meter], outcome: Outcome, spare_kw: np.ndarray, policy: Policy | None, seed: int
) -> tuple[ServiceRow, float]:
    """Simulate anew. Return the service row of the peak hour's load, and the share of hours above the headroom."""
    planned, other = meters[0].sample, sample_load(meters[0].scenario, policy, seed, _CHECK_RUNS)
    others = [replace(meter, sample=other) for meter in meters]
    promised = planned.mean_days(np.sum([meter.load_kw for meter in meters], axis=0))
    kind, hour = np.unravel_index(promised.argmax(), promised.shape)
    peaks = other.hourly(np.sum([meter.load_kw for meter in others], axis=0))[other.kinds == kind, hour].mean(axis=0)
    imports = other.hourly(np.sum([m.import_kw(added) for m, added in zip(others, outcome.equipment, strict=True)], 0))
    headroom_kw = (outcome.station_kw.sum(axis=1) + spare_kw).reshape(len(SEASONS), 1, 24, 1)
    above = (imports > headroom_kw + 1e-3).mean(axis=(1, 2, 3))
    row = ServiceRow(
        "mean load in the peak hour, kW", None, float(promised.max()), float(peaks.mean()), half_width(peaks)
    )
    return row, float(above @ DAYS / DAYS.sum())


def _confirmed_extremes(meters: Sequence[Meter], seasons: Hours, outcome: Outcome) -> dict[str, Any]:
    """Run the AC power flow on the seasons' days, and with any generation also on the darkest and the sunniest."""
    connection, days = seasons.connection, [(seasons, outcome.station_kw)]
    problem = OwnerProblem(connection, meters, np.zeros((24, len(meters))))
    export_kw = problem.export_kw(outcome.equipment)
    has_pv = any(any(m.station.pv_kw) or added.pv_kw for m, added in zip(meters, outcome.equipment, strict=True))
    if connection.options.view == "owner" and (has_pv or (connection.feeder.fixed_load.real < -1e-9).any()):
        days += [(connection.darkest_day, problem.dark_kw(outcome.equipment)), (connection.sunniest_day, -export_kw)]
    states = [hours.state(kw) for hours, kw in days]
    voltage_error, import_error = ac_differences(days)
    if not voltage_error <= AC_TOLERANCE:
        raise InfeasibleError(
            f"{connection.feeder.name}: the AC power flow differs from the plan's by {voltage_error:.2g} p.u., so the "
            "plan is not confirmed; remove elements that control voltage or are not symmetric"
        )
    limit_kva = (connection.capacity_kva + outcome.upgrade_kva)[:, None]
    return {
        "lowest_voltage": min(float(state.voltage.min()) for state in states),
        "highest_voltage": max(float(state.voltage.max()) for state in states),
        "highest_loading": max(float((state.current_kva / limit_kva).max()) for state in states),
        "ac_hours_checked": sum(len(kw) for _, kw in days),
        "ac_voltage_error": voltage_error,
        "ac_import_error_kw": import_error,
    }


def _cost_items(hours: Hours, outcome: Outcome) -> tuple[list[CostItem], list[CostItem]]:
    """Return the items of the minimised cost with their total, and the items that are not the stations' to pay."""
    connection, hourly_price = hours.connection, outcome.weights * outcome.prices
    upgrades, transformers = connection.cost_per_kva * outcome.upgrade_kva, connection.is_transformer
    items = {"substation": upgrades[transformers].sum(), "lines": upgrades[~transformers].sum()} | outcome.costs
    added_losses = hours.state(outcome.station_kw).import_kw - hours.alone.import_kw - outcome.station_kw.sum(axis=1)
    feeder = connection.feeder
    customers_kw = 1000 * (hours.shares * feeder.load.real.sum() + feeder.fixed_load.real.clip(0).sum())
    others = {
        "the feeder's own overload": connection.cost_per_kva @ connection.own_upgrade_kva,
        "other customers' energy": hourly_price @ customers_kw,
        "the feeder's added losses": hourly_price @ added_losses,
    }
    return (
        [CostItem(item, float(cost) + 0.0) for item, cost in (items | {"total": sum(items.values())}).items()],
        [CostItem(item, float(cost) + 0.0) for item, cost in others.items()],
    )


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
    state, stations_kw = hours.state(outcome.station_kw), outcome.load_kw.sum(axis=1)
    loading = state.current_kva / (hours.connection.capacity_kva + outcome.upgrade_kva)[:, None]
    storage_kw = (outcome.station_kw.sum(axis=1) - stations_kw).round(7) + 0.0
    columns = (outcome.prices, state.import_kw, stations_kw, storage_kw, spare_kw)
    rows = np.column_stack([*columns, state.voltage.min(axis=0), loading.max(axis=0)]).tolist()
    return [FeederHour(SEASONS[hour // 24], hour % 24, *row) for hour, row in enumerate(rows)]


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
