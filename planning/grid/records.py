"""The typed results of a grid plan."""

from dataclasses import dataclass, field

from planning.solving.results import Record

_OPTIONAL = {"optional": True}


@dataclass(frozen=True)
class GridSummary(Record):
    """The headline numbers of a plan from `connect`. Money is in the scenario's currency.

    Attributes:
        capital_cost: What the new storage and PV and the stations' upgrades cost to buy.
        total_cost: The present cost of that equipment, its upkeep and the electricity bills.
        lowest_voltage: The lowest voltage of any bus in any checked hour, per unit.
        highest_loading: The highest current of a branch ÷ its limit after the upgrades.
        share_of_hours_above_headroom: How often the stations' random load is more than the feeder has room for.
        negative_price_hours: How many of the 96 hours of the four seasons' days have a negative energy price.
        charge_discharge_binaries: Whether binary variables had to keep charging and discharging apart.
        ac_hours_checked: How many hours pandapower's AC power flow confirmed.
        ac_voltage_error: The largest difference between the plan's voltages and pandapower's, per unit.
        ac_import_error_kw: The largest difference between the feeder's import in the plan and in pandapower.
        highest_voltage: The highest voltage of any bus in any checked hour, per unit.
        feeder_upgrade_cost: What the upgrades cost that the feeder needs without any station. It is in no other sum.
        npv_gain: What the new PV, storage and schedules add to the ledger's NPV, with the upgrades that they avoid.
            It is None in the thesis's view, and where there is no plan without them.
        equipment_cost: With a budget, the part of `capital_cost` that is for chargers and waiting places.
        grid_cost: With a budget, the part of `capital_cost` that is for storage and upgrades.
        budget: The budget, if there is one.
        best_throughput: The highest throughput target that the budget buys.

    Example:
        >>> from planning import connect
        >>> summary = connect("TwoStations").summary
        >>> summary.ac_hours_checked, summary.highest_loading <= 1
        (96, True)
    """

    capital_cost: float
    total_cost: float
    lowest_voltage: float
    highest_loading: float
    share_of_hours_above_headroom: float
    negative_price_hours: int
    charge_discharge_binaries: bool
    ac_hours_checked: int
    ac_voltage_error: float
    ac_import_error_kw: float
    highest_voltage: float
    feeder_upgrade_cost: float
    npv_gain: float | None
    equipment_cost: float | None = field(default=None, metadata=_OPTIONAL)
    grid_cost: float | None = field(default=None, metadata=_OPTIONAL)
    budget: float | None = field(default=None, metadata=_OPTIONAL)
    best_throughput: float | None = field(default=None, metadata=_OPTIONAL)


@dataclass(frozen=True)
class ConnectedStation(Record):
    """One row of a grid plan's table `stations`.

    Attributes:
        station: The station's name.
        bus: The bus that it is connected to. A competitor's station may have none.
        peak_kw: The highest hour of its chargers' mean load.
        storage_kw: The power of the new battery.
        storage_kwh: The nominal capacity of the new battery.
        pv_kw: The peak power of the new PV.
        export_limit_kw: The most that the station may export, or None if there is no limit.

    Example:
        >>> ConnectedStation("north", "17", 240.0, 100.0, 200.0, 0.0, None).row()["storage_kwh"]
        200.0
    """

    station: str
    bus: str | None
    peak_kw: float
    storage_kw: float
    storage_kwh: float
    pv_kw: float
    export_limit_kw: float | None


@dataclass(frozen=True)
class BranchUpgrade(Record):
    """One row of a grid plan's table `upgrades`.

    Attributes:
        upgrade: The name of the line, transformer or substation.
        rating_kva: Its rating before the upgrade.
        added_kva: The capacity that is added.
        cost: The part of the price that the stations pay.
        feeder_cost: The part that cures an overload which the branch has even without the stations.

    Example:
        >>> upgrade = BranchUpgrade("branch 0–1", 5000.0, 250.0, 30_000.0, 0.0)
        >>> upgrade.rating_kva + upgrade.added_kva
        5250.0
    """

    upgrade: str
    rating_kva: float
    added_kva: float
    cost: float
    feeder_cost: float


@dataclass(frozen=True)
class CostItem(Record):
    """One row of a grid plan's tables `costs` and `not_the_stations`.

    Attributes:
        item: What is paid for, such as `storage` or `lines`.
        cost: Its present cost in the scenario's currency. A saving is negative.

    Example:
        >>> CostItem("arbitrage", -1200.0).row()
        {'item': 'arbitrage', 'cost': -1200.0}
    """

    item: str
    cost: float


@dataclass(frozen=True)
class FeederHour(Record):
    """One row of a grid plan's table `hours`, which is one hour of a season's heaviest day.

    Attributes:
        season: The season.
        hour: The hour of the day, from 0.
        price_per_kwh: The energy price.
        import_kw: What the whole feeder draws.
        stations_kw: The stations' mean load less their PV.
        storage_kw: Their mean charging less discharging.
        spare_kw: How much more they could draw together.
        lowest_voltage: The lowest voltage of any bus, per unit.
        highest_loading: The highest current of a branch ÷ its limit.

    Example:
        >>> hour = FeederHour("winter", 17, 0.2, 4300.0, 400.0, -100.0, 50.0, 0.91, 0.98)
        >>> hour.stations_kw + hour.storage_kw  # what the stations draw from the feeder
        300.0
    """

    season: str
    hour: int
    price_per_kwh: float
    import_kw: float
    stations_kw: float
    storage_kw: float
    spare_kw: float
    lowest_voltage: float
    highest_loading: float


@dataclass(frozen=True)
class DayCheck(Record):
    """The extremes of the power flow on one of the days that `check_feeder` checks.

    Attributes:
        day: `heaviest`, `sunniest` or `darkest`.
        lowest_voltage: The lowest voltage of any bus in any hour, per unit. It is 0 if the voltage collapses.
        highest_voltage: The highest voltage of any bus in any hour, per unit.
        highest_loading: The highest current of a branch ÷ its limit.
        most_loaded_branch: The name of the branch with that loading.
        peak_import_kw: The most that the stations draw together.
        peak_export_kw: The most that they export together.
        passed: Whether every limit holds in every hour.

    Example:
        >>> from planning import check_feeder
        >>> [(day.day, day.passed) for day in check_feeder("TwoStations", repair=False).days]
        [('heaviest', False), ('sunniest', True), ('darkest', False)]
    """

    day: str
    lowest_voltage: float
    highest_voltage: float
    highest_loading: float
    most_loaded_branch: str
    peak_import_kw: float
    peak_export_kw: float
    passed: bool


@dataclass(frozen=True)
class CheckSummary(Record):
    """The headline numbers of `FeederCheck.to_plan`.

    Attributes:
        passed: Whether every limit of the feeder holds after the repairs.
        capital_cost: What the repairs cost the stations, in the scenario's currency.

    Example:
        >>> CheckSummary(passed=True, capital_cost=0.0).row()
        {'passed': True, 'capital_cost': 0.0}
    """

    passed: bool
    capital_cost: float
