"""Solving a connection in the owner's view or in the thesis's, with one form of result for both."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import InputError, option
from evcs_gym.policy import Policy
from planning.grid.limits import Connection, Hours
from planning.grid.owner import STANDARD_ERRORS, OwnerProblem, reserve_kw, solve_owner
from planning.grid.seasons import DAYS, LOAD_SHAPES, SEASONS, seasonal_prices
from planning.grid.thesis import ThesisProblem, solve_thesis
from planning.onsite.confirming import confirmed
from planning.onsite.equipment import Equipment, export_limit_kw
from planning.onsite.meter import Meter
from planning.operation.station_load import daily, per_slot
from planning.solar.npv import weather_notes
from planning.solving.results import Status

_THESIS_PRICE = 0.1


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
    options, scenario = connection.options, meters[0].scenario
    problem = OwnerProblem(connection, meters, reserve_kw(meters, options.load_quantile, STANDARD_ERRORS))
    choice, bound, timed_out = solve_owner(problem, started + options.time_limit)
    for_export = connection.upgrades_for(connection.sunniest_day.state(-problem.export_kw(choice.equipment)))

    def upgrade_cost(equipment: Sequence[Equipment]) -> float:
        if (upgrades := problem.import_upgrades(equipment)) is None:
            return math.inf
        exporting = connection.upgrades_for(connection.sunniest_day.state(-problem.export_kw(equipment)))
        return float(connection.cost_per_kva @ np.maximum(upgrades, exporting))

    kept, gains = confirmed(meters, choice.equipment, policy, seed, upgrade_cost)
    if any(after is not before for after, before in zip(kept, choice.equipment, strict=True)):
        choice = problem.completed(kept, for_export) or choice
    bare = [Equipment(export_limit_kw=added.export_limit_kw) for added in choice.equipment]
    gain = float(gains.sum(axis=1).mean()) + upgrade_cost(bare) - upgrade_cost(choice.equipment)

    pairs, sample = list(zip(meters, choice.equipment, strict=True)), meters[0].sample
    load_kw, station_kw, costs = [], [], dict.fromkeys(["storage", "energy before arbitrage", "arbitrage"], 0.0)
    more_costs = {"pv": 0.0, "site connections": 0.0, "demand charges": 0.0}
    for meter, added in pairs:
        limit, bills = export_limit_kw(meter.station, added), meter.bills(added)
        load_kw.append(sample.busiest_day(meter.net_kw(added.pv_kw, mean_sun=True).clip(-limit)))
        station_kw.append(sample.busiest_day(meter.import_kw(added, mean_sun=True)))
        without_battery = meter.bills_of(meter.net_kw(added.pv_kw), limit).energy
        costs["storage"] += meter.storage_cost(added.storage_kw, added.storage_kwh)
        costs["energy before arbitrage"] += without_battery
        costs["arbitrage"] += bills.energy - without_battery
        more_costs["pv"] += meter.pv_cost(added.pv_kw)
        more_costs["site connections"] += meter.connection_cost(added)
        more_costs["demand charges"] += bills.demand_charges
    seconds = time.monotonic() - started
    status = Status(choice.cost, None if bound is None else min(bound, choice.cost), seconds, options.gap, timed_out)
    return Outcome(
        choice.equipment,
        choice.upgrade_kva,
        np.tile(np.column_stack(load_kw), (len(SEASONS), 1)),
        np.tile(np.column_stack(station_kw), (len(SEASONS), 1)),
        np.tile(daily(scenario, scenario.energy.price_per_kwh), len(SEASONS)),
        scenario.costs.annuity * np.repeat(DAYS, 24),
        costs | {item: cost for item, cost in more_costs.items() if cost},
        status,
        _owner_notes(meters, choice.equipment, status),
        npv_gain=gain if math.isfinite(gain) else None,
    )


def _owner_notes(meters: Sequence[Meter], equipment: Sequence[Equipment], status: Status) -> list[str]:
    costs = meters[0].scenario.costs
    notes = [
        f"Costs are those of the stations' owner over {costs.years} years at {100 * costs.interest:g}%. A battery is "
        "credited only with what it saves in the simulator, on the station's own bills or in upgrades.",
        f"The feeder keeps a reserve of {STANDARD_ERRORS} standard errors of the simulated mean load.",
        *weather_notes(meters, equipment),
    ]
    if not any(any(meter.tariff) for meter in meters):
        notes.append(f"Energy costs nothing here, as the scenario gives it no price; give {option('prices')}.")
    if kept := [m.station.name for m in meters if m.keeps_battery and not m.station.site.competitor]:
        notes.append(f"{len(kept)} battery(ies) that store surplus PV keep that schedule, as at {kept[0]!r}.")
    if status.bound is not None and not status.optimal and not status.timed_out:
        notes.append("The bound is for load and sun that are known in advance, which no real battery or PV reaches.")
    return notes


def as_in_the_thesis(connection: Connection, meters: Sequence[Meter], prices: Hourly | None) -> Outcome:
    """Minimise what the feeder's owner pays for storage, upgrades and all of the feeder's energy."""
    options, scenario, sample = connection.options, meters[0].scenario, meters[0].sample
    if any(station.site.competitor for station in scenario.stations):
        raise InputError(f"the thesis's view has no competitors; remove them, or choose {option('view', 'owner')}")
    notes = [
        f"Costs are those of the feeder's owner, who buys all of its energy, over {options.years} years at "
        f"{100 * options.interest:g}%. Storage is credited with energy that it gives to other customers, which neither "
        "the simulator nor an appraisal pays for. Demand charges are not counted, and PV gives its mean day."
    ]
    own = scenario.energy.price_per_kwh
    if prices:
        by_season = seasonal_prices(prices)[0]
        notes.append("The search uses each season's own mean day of prices.")
    else:
        by_season = np.tile(daily(scenario, own if any(own) else (_THESIS_PRICE,)), (len(SEASONS), 1))
        if not any(own):
            notes.append(f"Energy is assumed to cost {_THESIS_PRICE} a kWh; give {option('prices')}.")
    if (by_season < 0).any():
        notes.append(
            "In hours of negative price the search values losses at zero, and "
            "storage never charges and discharges at once."
        )
    net_kw = [sample.busiest_day(m.net_kw().clip(-export_limit_kw(m.station, Equipment()))) for m in meters]
    load_kw = np.tile(np.column_stack(net_kw) + reserve_kw(meters, options.load_quantile, 0), (len(SEASONS), 1))
    existing = np.transpose([meter.storage(Equipment()) for meter in meters]) / [[1], [1 - options.lowest_share]]
    problem = ThesisProblem(Hours(connection, LOAD_SHAPES.ravel()), load_kw, by_season.ravel(), DAYS, existing)
    design, status, used_binaries = solve_thesis(problem)

    station_kw, hourly_price = load_kw + design.dispatch_kw, problem.weights * problem.prices
    season = SEASONS.index("winter" if options.season == "year" else options.season)
    sizes = zip(design.storage_kw.tolist(), design.storage_kwh.tolist(), strict=True)
    schedules = station_kw.reshape(len(SEASONS), 24, -1)[season].T
    equipment = [Equipment(0.0, *size, per_slot(scenario, kw)) for size, kw in zip(sizes, schedules, strict=True)]
    arbitrage = float(hourly_price @ design.dispatch_kw.sum(axis=1))
    costs = {
        "storage": problem.storage_cost(design.storage_kw, design.storage_kwh),
        "energy before arbitrage": float(hourly_price @ problem.hours.state(station_kw).import_kw) - arbitrage,
        "arbitrage": arbitrage,
    }
    hourly = (load_kw, station_kw, problem.prices, problem.weights)
    return Outcome(equipment, design.upgrade_kva, *hourly, costs, status, notes, used_binaries)
