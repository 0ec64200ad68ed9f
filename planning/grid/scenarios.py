"""From a scenario to its stations on a feeder, and from the results back into the scenario."""

from collections.abc import Mapping, Sequence

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.scenario import Scenario, Station, Upgrade
from planning.grid.feeder import Feeder
from planning.grid.limits import UNLIMITED_KVA, VOLTAGE_TOLERANCE, Connection
from planning.grid.options import GridOptions
from planning.grid.seasons import SEASONS, seasonal_prices
from planning.onsite.meter import Meter
from planning.operation.station_load import per_slot

_LONGEST_NAME = 200
"""The most characters that a scenario allows in the name of an upgraded branch."""


def at_buses(scenario: Scenario, buses: Mapping[str, str]) -> Scenario:
    """Return the scenario with the named stations at these buses.

    Raises:
        InputError: If it has no such station.
    """
    for name in buses:
        if name not in scenario.names:
            raise InputError(f"{scenario.name}: has no station {name!r}; {suggest(name, scenario.names)}")
    stations = [
        station.replace(site=station.site.replace(bus=buses[station.name])) if station.name in buses else station
        for station in scenario.stations
    ]
    return scenario.replace(stations=stations)


def with_prices(scenario: Scenario, prices: Hourly, season: str) -> tuple[Scenario, list[str]]:
    """Return the scenario with the mean day of one season's prices, or of the year's, and the notes on that."""
    by_season, lacking = seasonal_prices(prices)
    if season == "year":
        day = prices.values.mean(axis=0)
        notes = [f"The scenario's energy prices are the mean day of {prices.source}.", *prices.notes]
    else:
        day = by_season[SEASONS.index(season)]
        notes = [
            f"The scenario's energy prices are the mean {season} day of {prices.source}.",
            *prices.notes,
            f"Those prices average {day.mean():.4g} a kWh and the whole table's {prices.values.mean():.4g}. An "
            f"appraisal applies the scenario's prices all year, so for that choose {option('season', 'year')}.",
        ]
    if lacking:
        notes.append(f"The prices cover no day in {', '.join(lacking)}; their overall mean stands in.")
    if own := [station.name for station in scenario.stations if station.energy_price_per_kwh]:
        notes.append(f"{len(own)} station(s), among them {own[0]!r}, keep their own energy_price_per_kwh.")
    return scenario.replace(energy=scenario.energy.replace(price_per_kwh=per_slot(scenario, day, decimals=6))), notes


def connection_of(meters: Sequence[Meter], feeder: Feeder, options: GridOptions) -> tuple[Connection, list[str]]:
    """Place the stations on the feeder, and list what had to be assumed.

    Raises:
        InputError: If a station names a bus that the feeder lacks, or every station is a competitor's.
    """
    scenario = meters[0].scenario
    if all(station.site.competitor for station in scenario.stations):
        raise InputError(f"{scenario.name}: every station is a competitor's, so there is nothing to connect")
    connection = Connection(feeder, options, scenario.costs, _buses(meters, feeder))
    notes = [
        f"Feeder: {feeder.name}. Its customers follow the load shapes of the IEEE Reliability Test System.",
        *feeder.notes,
    ]
    if any(_needs_a_bus(station) for station in scenario.stations):
        notes.append(
            "Stations without a site.bus are assumed at the buses nearest the substation, which is the best case."
        )
    notes += _rating_notes(connection)
    if growth := scenario.costs.demand_growth:
        notes.append(
            f"The load is that of the first year. The feeder is not sized for its growth of {growth:.1%} a year."
        )
    return connection, notes + _voltage_notes(connection)


def _rating_notes(connection: Connection) -> list[str]:
    feeder = connection.feeder
    notes = []
    is_assumed = np.isnan(feeder.rating_kva) & (connection.rating_kva < UNLIMITED_KVA)
    if connection.options.substation_kva:
        is_assumed &= feeder.parents >= 0
    if len(assumed := connection.rating_kva[is_assumed]):
        notes.append(
            f"{len(assumed)} rating(s) are assumed, from {assumed.min():,.0f} to {assumed.max():,.0f} kVA. Each is 5% "
            "above the branch's own peak and at least a fifth of the largest, rounded up to whole upgrade steps."
        )
    if connection.own_upgrade_kva.any():
        notes.append(
            f"The feeder overloads {np.count_nonzero(connection.own_upgrade_kva)} branch(es) without any station. "
            f"Curing that costs {connection.own_upgrade_cost:,.0f}, which is taken as done "
            "and is not charged to the stations."
        )
    return notes


def _voltage_notes(connection: Connection) -> list[str]:
    feeder, options = connection.feeder, connection.options
    notes = []
    highest = np.nanmax(connection.sunniest_day.alone.voltage)
    if highest > options.max_voltage + VOLTAGE_TOLERANCE:
        notes.append(
            f"Without any station the voltage reaches {highest:.3f} p.u. on a light day. Where it is above "
            f"{options.max_voltage:g}, the stations may not raise it further."
        )
    buses = feeder.net_buses[(feeder.net_buses >= 0) & (feeder.parents >= 0)]
    stated = feeder.net.bus.loc[buses].reindex(columns=["min_vm_pu", "max_vm_pu"])
    low = np.fmax(stated.min_vm_pu.max(), options.min_voltage)
    high = np.fmin(stated.max_vm_pu.min(), options.max_voltage)
    if low > options.min_voltage or high < options.max_voltage:
        notes.append(
            f"The feeder's own voltage limits would narrow the range to {low:g} to {high:g} p.u., but the plan is held "
            f"to {options.min_voltage:g} to {options.max_voltage:g}. To narrow it, give {option('min_voltage')} and "
            f"{option('max_voltage')}."
        )
    return notes


def _needs_a_bus(station: Station) -> bool:
    return not station.site.bus and not station.site.competitor


def _buses(meters: Sequence[Meter], feeder: Feeder) -> np.ndarray:
    """Return the position of each station's bus. Of the stations without one, the largest gets the nearest."""
    buses = np.zeros(len(meters), int)  # a competitor adds no load, so it may stay at the supply
    peak_kw = {}
    for i, meter in enumerate(meters):
        name, site = meter.station.name, meter.station.site
        if _needs_a_bus(meter.station):
            peak_kw[i] = meter.sample.busiest_day(meter.load_kw).max()
        elif site.bus and not site.competitor:
            if site.bus not in feeder.index:
                raise InputError(
                    f"stations[{name!r}].site.bus: {feeder.name} has no bus "
                    f"{site.bus!r}; {suggest(site.bus, feeder.index)}"
                )
            buses[i] = feeder.index[site.bus]
    largest_first = sorted(peak_kw, key=lambda i: -peak_kw[i])
    buses[largest_first] = np.resize(_nearest_buses(feeder), len(largest_first))
    return buses


def _nearest_buses(feeder: Feeder) -> np.ndarray:
    """Return the nearest quarter, by resistance, of the buses at the voltage level that most customers are on."""
    usable = (feeder.parents >= 0) & (feeder.net_buses >= 0)
    loaded = usable & (feeder.load != 0)
    if loaded.any():
        kv = feeder.net.bus.vn_kv.reindex(feeder.net_buses).to_numpy()
        levels, counts = np.unique(kv[loaded], return_counts=True)
        usable &= kv == levels[counts.argmax()]
    resistance = np.where(usable, feeder.below.T @ feeder.impedance.real, np.inf)
    return np.argsort(resistance, kind="stable")[: max(usable.sum() // 4, 1)]


def placed(scenario: Scenario, connection: Connection) -> Scenario:
    """Return the scenario with a bus for each of the owner's stations that has none."""
    pairs = zip(scenario.stations, connection.buses, strict=True)
    buses = {station.name: connection.feeder.buses[bus] for station, bus in pairs if _needs_a_bus(station)}
    return at_buses(scenario, buses) if buses else scenario


def upgraded_kva(upgrades: Sequence[Upgrade], feeder: Feeder) -> np.ndarray:
    """Return what a scenario's upgrades add to each branch of the feeder.

    Raises:
        InputError: If the feeder has no such branch.
    """
    branches = {feeder.branch_name(k)[:_LONGEST_NAME]: k for k in range(len(feeder.buses))}
    added_kva = np.zeros(len(feeder.buses))
    for upgrade in upgrades:
        if upgrade.branch not in branches:
            raise InputError(
                f"costs.upgrades: {feeder.name} has no {upgrade.branch!r}; give the feeder that the plan was made "
                f"for with {option('feeder')}, or remove the upgrade"
            )
        added_kva[branches[upgrade.branch]] += upgrade.added_kva
    return added_kva


def upgrade_of(connection: Connection, branch: int, station_kva: float) -> Upgrade:
    """Return the scenario's entry for a branch to which the stations add this much, beyond the feeder's own need."""
    own_kva, price = connection.own_upgrade_kva[branch], connection.cost_per_kva[branch]
    return Upgrade(
        branch=connection.feeder.branch_name(branch)[:_LONGEST_NAME],
        added_kva=float(own_kva + station_kva),
        cost=float(price * station_kva),
        feeder_cost=float(price * own_kva),
    )


def with_upgrades(scenario: Scenario, upgrades: Sequence[Upgrade]) -> Scenario:
    """Return the scenario with these upgrades in place of any that it has."""
    if tuple(upgrades) == scenario.costs.upgrades:
        return scenario
    return scenario.replace(costs=scenario.costs.replace(upgrades=list(upgrades)))
