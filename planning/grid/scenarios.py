"""From a scenario to its stations on a feeder, and from the results back into the scenario."""

from collections.abc import Mapping, Sequence

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import InputError, option, suggest
from evcs_gym.scenario import Scenario, Upgrade
from planning.grid.feeder import Feeder
from planning.grid.limits import UNLIMITED_KVA, Connection
from planning.grid.options import GridOptions
from planning.grid.seasons import SEASONS, seasonal_prices
from planning.onsite.meter import Meter
from planning.operation.station_load import per_slot

_LONGEST_NAME = 200


def at_buses(scenario: Scenario, buses: Mapping[str, str]) -> Scenario:
    """Return the scenario with the named stations at these buses.

    Raises:
        InputError: If it has no such station.
    """
    for name in buses.keys() - set(scenario.names):
        raise InputError(f"{scenario.name}: has no station {name!r}; {suggest(name, scenario.names)}")
    return scenario.replace(
        stations=[
            s.replace(site=s.site.replace(bus=buses[s.name])) if s.name in buses else s for s in scenario.stations
        ]
    )


def with_prices(scenario: Scenario, prices: Hourly, season: str) -> tuple[Scenario, list[str]]:
    """Return the scenario with the mean day of one season's prices, or of the year's, and the notes on that."""
    by_season, lacking = seasonal_prices(prices)
    day = prices.values.mean(axis=0) if season == "year" else by_season[SEASONS.index(season)]
    whole = "mean day" if season == "year" else f"mean {season} day"
    notes = [f"The scenario's energy prices are the {whole} of {prices.source}.", *prices.notes]
    if season != "year":
        notes.append(
            f"Those prices average {day.mean():.4g} a kWh and the whole table's {prices.values.mean():.4g}. An "
            f"appraisal applies the scenario's prices all year, so for that choose {option('season', 'year')}."
        )
    if lacking:
        notes.append(f"The prices cover no day in {', '.join(lacking)}; their overall mean stands in.")
    if own := [s.name for s in scenario.stations if s.energy_price_per_kwh]:
        notes.append(f"{len(own)} station(s), among them {own[0]!r}, keep their own energy_price_per_kwh.")
    return scenario.replace(energy=scenario.energy.replace(price_per_kwh=per_slot(scenario, day, 6))), notes


def connection_of(meters: Sequence[Meter], feeder: Feeder, options: GridOptions) -> tuple[Connection, list[str]]:
    """Place the stations on the feeder, and list what had to be assumed.

    Raises:
        InputError: If a station names a bus that the feeder lacks, or every station is a competitor's.
    """
    scenario = meters[0].scenario
    if all(station.site.competitor for station in scenario.stations):
        raise InputError(f"{scenario.name}: every station is a competitor's, so there is nothing to connect")
    notes = [
        f"Feeder: {feeder.name}. Its customers follow the load shapes of the IEEE Reliability Test System.",
        *feeder.notes,
    ]
    connection = Connection(feeder, options, scenario.costs, _buses(meters, feeder, notes))
    is_assumed = np.isnan(feeder.rating_kva) & (connection.rating_kva < UNLIMITED_KVA)
    if options.substation_kva:
        is_assumed &= feeder.parents >= 0
    if len(assumed := connection.rating_kva[is_assumed]):
        notes.append(
            f"{len(assumed)} rating(s) are assumed, from {assumed.min():,.0f} to {assumed.max():,.0f} kVA: the "
            "branch's own peak and 5%, at least a fifth of the largest, rounded up to whole upgrade steps."
        )
    if connection.own_upgrade_kva.any():
        notes.append(
            f"The feeder overloads {np.count_nonzero(connection.own_upgrade_kva)} branch(es) without any station. "
            f"Curing that costs {connection.cost_per_kva @ connection.own_upgrade_kva:,.0f}, which is taken as done "
            "and is not charged to the stations."
        )
    if growth := scenario.costs.demand_growth:
        notes.append(
            f"The load is that of the first year. The feeder is not sized for its growth of {growth:.1%} a year."
        )
    alone = connection.sunniest_day.alone.voltage
    if np.nanmax(alone) > options.max_voltage + 1e-6:
        notes.append(
            f"Without any station the voltage reaches {np.nanmax(alone):.3f} p.u. on a light day. Where it is above "
            f"{options.max_voltage:g}, the stations may not raise it further."
        )
    return connection, notes + _own_voltage_limits(feeder, options)


def _own_voltage_limits(feeder: Feeder, options: GridOptions) -> list[str]:
    table = feeder.net.bus.loc[feeder.net_buses[(feeder.net_buses >= 0) & (feeder.parents >= 0)]]
    low, high = table.reindex(columns=["min_vm_pu"]).max().item(), table.reindex(columns=["max_vm_pu"]).min().item()
    if not (low > options.min_voltage or high < options.max_voltage):
        return []
    return [
        f"The feeder states voltage limits as narrow as {low:g} to {high:g} p.u., but the plan is held to "
        f"{options.min_voltage:g} to {options.max_voltage:g}. To narrow that, give {option('min_voltage')} and "
        f"{option('max_voltage')}."
    ]


def _buses(meters: Sequence[Meter], feeder: Feeder, notes: list[str]) -> np.ndarray:
    """Stations without a bus get the nearest quarter of the buses, one each, the largest station first."""
    stations = [meter.station for meter in meters]
    for s in stations:
        if s.site.bus and s.site.bus not in feeder.index and not s.site.competitor:
            raise InputError(
                f"stations[{s.name!r}].site.bus: {feeder.name} has no bus "
                f"{s.site.bus!r}; {suggest(s.site.bus, feeder.index)}"
            )
    supply = feeder.index[feeder.buses[0]]  # a competitor adds no load, so its bus does not matter
    buses = np.array([supply if s.site.competitor else feeder.index.get(s.site.bus or "", -1) for s in stations])
    if len(unplaced := np.flatnonzero(buses < 0)):
        kv = feeder.net.bus.vn_kv.reindex(feeder.net_buses).to_numpy()
        usable = (feeder.parents >= 0) & (feeder.net_buses >= 0)
        if (loaded := usable & (feeder.load != 0)).any():  # the voltage level that most customers are on
            levels, counts = np.unique(kv[loaded], return_counts=True)
            usable &= kv == levels[counts.argmax()]
        distance = np.where(usable, feeder.below.T @ feeder.impedance.real, np.inf)
        nearest = np.argsort(distance, kind="stable")[: max(usable.sum() // 4, 1)]
        peak_kw = np.array([meters[i].sample.busiest_day(meters[i].load_kw).max() for i in unplaced.tolist()])
        buses[unplaced[np.argsort(-peak_kw, kind="stable")]] = np.resize(nearest, len(unplaced))
        notes.append(
            "Stations without a site.bus are assumed at the buses nearest the substation, which is the best case."
        )
    return buses


def placed(scenario: Scenario, connection: Connection) -> Scenario:
    """Return the scenario with a bus for each of the owner's stations that has none."""
    pairs = zip(scenario.stations, connection.buses, strict=True)
    unplaced = {s.name: connection.feeder.buses[bus] for s, bus in pairs if not (s.site.bus or s.site.competitor)}
    return at_buses(scenario, unplaced) if unplaced else scenario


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


def upgraded_branches(scenario: Scenario, feeder: Feeder) -> list[int]:
    """Return the branch of each of the scenario's upgrades.

    Raises:
        InputError: If the feeder has no such branch.
    """
    branches = {feeder.branch_name(k)[:_LONGEST_NAME]: k for k in range(len(feeder.buses))}
    for upgrade in scenario.costs.upgrades:
        if upgrade.branch not in branches:
            raise InputError(
                f"costs.upgrades: {feeder.name} has no {upgrade.branch!r}; give the feeder that the plan was made "
                f"for with {option('feeder')}, or remove the upgrade"
            )
    return [branches[upgrade.branch] for upgrade in scenario.costs.upgrades]
