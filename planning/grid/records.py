"""The typed results of a grid plan."""

from dataclasses import dataclass, field

from planning.solving.results import Record

_OPTIONAL = {"optional": True}


@dataclass(frozen=True)
class GridSummary(Record):
    """The headline numbers of a grid plan.

    Attributes:
        capital_cost: What the new storage and PV and the stations' upgrades cost to buy.
        total_cost: The present cost of those with their upkeep and the electricity bills.
        lowest_voltage: Over all buses and checked hours, per unit.
        highest_loading: The highest current of a branch ÷ its limit after the upgrades.
        share_of_hours_above_headroom: How often the stations' random load is more than the feeder has room for.
        negative_price_hours: Of the 96 hours of the four seasons' days.
        charge_discharge_binaries: Whether binary variables had to keep charging and discharging apart.
        ac_hours_checked: Hours that pandapower's AC power flow confirmed.
        ac_voltage_error: The largest difference from its voltages, per unit.
        ac_import_error_kw: The largest difference from its import.
        highest_voltage: Over all buses and checked hours, per unit.
        feeder_upgrade_cost: What the upgrades cost that the feeder needs without any station. It is in no other sum.
        npv_gain: What the new PV, storage and schedules add to the ledger's NPV, with the upgrades that they avoid.
            It is None in the thesis's view, and where there is no plan without them.
        equipment_cost: With a budget, the part of `capital_cost` that is for chargers and waiting places.
        grid_cost: With a budget, the rest.
        budget: The budget, if there is one.
        best_throughput: The highest throughput target that the budget buys.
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
    """One station's bus, the peak of its mean load, its new battery (nominal kWh) and PV, and its export limit."""

    station: str
    bus: str | None
    peak_kw: float
    storage_kw: float
    storage_kwh: float
    pv_kw: float
    export_limit_kw: float | None


@dataclass(frozen=True)
class BranchUpgrade(Record):
    """One upgraded branch. The stations pay `cost`; `feeder_cost` cures an overload that it has without them."""

    upgrade: str
    rating_kva: float
    added_kva: float
    cost: float
    feeder_cost: float


@dataclass(frozen=True)
class CostItem(Record):
    """One item's present cost."""

    item: str
    cost: float


@dataclass(frozen=True)
class FeederHour(Record):
    """One hour of a season's heaviest day.

    Attributes:
        season: The season.
        hour: The hour of the day, from 0.
        price_per_kwh: The energy price.
        import_kw: What the whole feeder draws.
        stations_kw: The stations' mean load less their PV.
        storage_kw: Their mean charging less discharging.
        spare_kw: How much more they could draw together.
        lowest_voltage: Over all buses, per unit.
        highest_loading: The highest current of a branch ÷ its limit.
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
    """The extremes of one day's power flow.

    Attributes:
        day: `heaviest`, `sunniest` or `darkest`.
        lowest_voltage: Over all buses and hours, per unit. It is 0 if the voltage collapses.
        highest_voltage: Over all buses and hours, per unit.
        highest_loading: The highest current of a branch ÷ its limit.
        most_loaded_branch: The branch that has it.
        peak_import_kw: The most that the stations draw together.
        peak_export_kw: The most that they export together.
        passed: Whether every limit holds in every hour.
    """

    day: str
    lowest_voltage: float
    highest_voltage: float
    highest_loading: float
    most_loaded_branch: str
    peak_import_kw: float
    peak_export_kw: float
    passed: bool
