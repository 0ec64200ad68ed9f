"""Solving a connection in the owner's view or in the thesis's, with one form of result for both."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import InputError, option
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.grid.limits import Connection, Hours
from planning.grid.owner import STANDARD_ERRORS, OwnerProblem, reserve_kw, solve_owner
from planning.grid.seasons import DAYS, LOAD_SHAPES, SEASONS, seasonal_prices
from planning.grid.thesis import ThesisProblem, solve_thesis
from planning.onsite.confirming import confirmed, with_equipment
from planning.onsite.equipment import Equipment, export_limit_kw
from planning.onsite.meter import Meter
from planning.onsite.weather import weather_notes
from planning.operation.station_load import daily, per_slot
from planning.solving.results import Status

_THESIS_PRICE = 0.1
"""The price of a kWh in the thesis's view where none is given."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What either view decides. Arrays by hour cover the four seasons' heaviest days, one after another."""

    equipment: list[Equipment]
    upgrade_kva: np.ndarray
    """What the stations add to each branch."""
    load_kw: np.ndarray
    """The stations' mean load less PV, (hours, stations)."""
    station_kw: np.ndarray
    """The same with the batteries."""
    prices: np.ndarray
    """The price of a kWh in each hour."""
    weights: np.ndarray
    """The present value of 1 in each hour."""
    costs: dict[str, float]
    """The present cost by item, apart from upgrades."""
    status: Status
    notes: list[str]
    used_binaries: bool = False
    npv_gain: float | None = None


def for_the_owner(
    connection: Connection, meters: Sequence[Meter], policy: Policy | None, seed: int, started: float
) -> Outcome:
    """Minimise what the stations' owner pays, and let the ledger confirm every optional battery and PV system."""
    options, scenario, sample = connection.options, meters[0].scenario, meters[0].sample
    problem = OwnerProblem(connection, meters, reserve_kw(meters, options.load_quantile, STANDARD_ERRORS))
    choice, bound, timed_out = solve_owner(problem, started + options.time_limit)

    kept, gains = confirmed(meters, choice.equipment, policy, seed, problem.upgrade_cost)
    if any(after is not before for after, before in zip(kept, choice.equipment, strict=True)):
        choice = problem.choice_for(kept, problem.export_upgrades(choice.equipment)) or choice
    only_limits = [Equipment(export_limit_kw=added.export_limit_kw) for added in choice.equipment]
    gain = float(gains.sum(axis=1).mean()) + problem.upgrade_cost(only_limits) - problem.upgrade_cost(choice.equipment)

    load_kw, station_kw = [], []
    for meter, added in zip(meters, choice.equipment, strict=True):
        export_limit = export_limit_kw(meter.station, added)
        load_kw.append(sample.busiest_day(meter.net_kw(added.pv_kw, mean_sun=True).clip(-export_limit)))
        station_kw.append(sample.busiest_day(meter.import_kw(added, mean_sun=True)))
    seconds = time.monotonic() - started
    status = Status(choice.cost, None if bound is None else min(bound, choice.cost), seconds, options.gap, timed_out)
    return Outcome(
        equipment=choice.equipment,
        upgrade_kva=choice.upgrade_kva,
        load_kw=_in_every_season(np.column_stack(load_kw)),
        station_kw=_in_every_season(np.column_stack(station_kw)),
        prices=_in_every_season(daily(scenario, scenario.energy.price_per_kwh)),
        weights=scenario.costs.annuity * np.repeat(DAYS, 24),
        costs=_owner_costs(meters, choice.equipment),
        status=status,
        notes=_owner_notes(meters, choice.equipment, status),
        npv_gain=gain if math.isfinite(gain) else None,
    )


def _in_every_season(day: np.ndarray) -> np.ndarray:
    return np.concatenate([day] * len(SEASONS))


def _owner_costs(meters: Sequence[Meter], equipment: Sequence[Equipment]) -> dict[str, float]:
    """Return the present cost by item. The items that the thesis's view lacks are left out where they are zero."""
    storage = energy = arbitrage = pv = connections = demand_charges = 0.0
    for meter, added in zip(meters, equipment, strict=True):
        bills = meter.bills(added)
        without_battery = meter.bills_of(meter.net_kw(added.pv_kw), export_limit_kw(meter.station, added))
        storage += meter.storage_cost(added.storage_kw, added.storage_kwh)
        energy += without_battery.energy
        arbitrage += bills.energy - without_battery.energy
        pv += meter.pv_cost(added.pv_kw)
        connections += meter.connection_cost(added)
        demand_charges += bills.demand_charges
    optional = {"pv": pv, "site connections": connections, "demand charges": demand_charges}
    return _cost_items(storage, energy, arbitrage) | {item: cost for item, cost in optional.items() if cost}


def _cost_items(storage: float, energy: float, arbitrage: float) -> dict[str, float]:
    return {"storage": storage, "energy before arbitrage": energy, "arbitrage": arbitrage}


def _owner_notes(meters: Sequence[Meter], equipment: Sequence[Equipment], status: Status) -> list[str]:
    costs = meters[0].scenario.costs
    notes = [
        f"Costs are those of the stations' owner over {costs.years} years at {100 * costs.interest:g}%. A battery is "
        "credited only with what it saves in the simulator, on the station's own bills or in upgrades.",
        f"The feeder keeps a reserve of {STANDARD_ERRORS} standard errors of the simulated mean load.",
        *weather_notes(with_equipment(meters, equipment)),
    ]
    if not any(any(meter.tariff) for meter in meters):
        notes.append(f"Energy costs nothing here, as the scenario gives it no price; give {option('prices')}.")
    if kept := [meter.station.name for meter in meters if meter.keeps_battery and not meter.station.site.competitor]:
        notes.append(f"{len(kept)} battery(ies) that store surplus PV keep that schedule, as at {kept[0]!r}.")
    if status.bound is not None and not status.optimal and not status.timed_out:
        notes.append("The bound is for load and sun that are known in advance, which no real battery or PV reaches.")
    return notes


def as_in_the_thesis(connection: Connection, meters: Sequence[Meter], prices: Hourly | None) -> Outcome:
    """Minimise what the feeder's owner pays for storage, upgrades and all of the feeder's energy."""
    options, scenario, sample = connection.options, meters[0].scenario, meters[0].sample
    if any(station.site.competitor for station in scenario.stations):
        raise InputError(f"the thesis's view has no competitors; remove them, or choose {option('view', 'owner')}")
    hourly_prices, price_notes = _thesis_prices(scenario, prices)
    notes = [
        f"Costs are those of the feeder's owner, who buys all of its energy, over {options.years} years at "
        f"{100 * options.interest:g}%. Storage is credited with energy that it gives to other customers, which neither "
        "the simulator nor an appraisal pays for. Demand charges are not counted, and PV gives its mean day.",
        *price_notes,
    ]
    net_kw = [sample.busiest_day(meter.net_kw().clip(-export_limit_kw(meter.station, Equipment()))) for meter in meters]
    load_kw = _in_every_season(np.column_stack(net_kw) + reserve_kw(meters, options.load_quantile, 0))
    existing_kw, usable_kwh = np.transpose([meter.storage(Equipment()) for meter in meters])
    hours = Hours(connection, LOAD_SHAPES.ravel())
    problem = ThesisProblem(hours, load_kw, hourly_prices, DAYS, existing_kw, usable_kwh / (1 - options.lowest_share))
    design, status, used_binaries = solve_thesis(problem)

    station_kw = load_kw + design.dispatch_kw
    season = SEASONS.index("winter" if options.season == "year" else options.season)
    schedules = station_kw.reshape(len(SEASONS), 24, -1)[season].T
    equipment = [
        Equipment(storage_kw=kw, storage_kwh=kwh, target_kw=per_slot(scenario, schedule))
        for kw, kwh, schedule in zip(design.storage_kw.tolist(), design.storage_kwh.tolist(), schedules, strict=True)
    ]
    present_prices = problem.weights * hourly_prices
    arbitrage = float(present_prices @ design.dispatch_kw.sum(axis=1))
    energy = float(present_prices @ hours.state(station_kw).import_kw) - arbitrage
    return Outcome(
        equipment=equipment,
        upgrade_kva=design.upgrade_kva,
        load_kw=load_kw,
        station_kw=station_kw,
        prices=hourly_prices,
        weights=problem.weights,
        costs=_cost_items(problem.storage_cost(design.storage_kw, design.storage_kwh), energy, arbitrage),
        status=status,
        notes=notes,
        used_binaries=used_binaries,
    )


def _thesis_prices(scenario: Scenario, prices: Hourly | None) -> tuple[np.ndarray, list[str]]:
    """Return the price in each hour of the four seasons' days, and the notes on it."""
    if prices is not None:
        hourly = seasonal_prices(prices)[0].ravel()
        notes = ["The search uses each season's own mean day of prices."]
    elif any(scenario.energy.price_per_kwh):
        hourly = _in_every_season(daily(scenario, scenario.energy.price_per_kwh))
        notes = []
    else:
        hourly = _in_every_season(np.full(24, _THESIS_PRICE))
        notes = [f"Energy is assumed to cost {_THESIS_PRICE} a kWh; give {option('prices')}."]
    if (hourly < 0).any():
        notes.append(
            "In hours of negative price the search values losses at zero, and "
            "storage never charges and discharges at once."
        )
    return hourly, notes
