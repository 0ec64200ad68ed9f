"""The last check of a final scenario on its feeder, by AC power flow on the heaviest, sunniest and darkest days."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import option
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, Upgrade, load_scenario
from planning.costs import with_costs
from planning.grid.ac_check import AC_TOLERANCE, ac_differences
from planning.grid.limits import KVA_TOLERANCE, VOLTAGE_TOLERANCE, Connection, Hours, State, peak_kva
from planning.grid.options import UPGRADE_COST_FIELDS, GridOptions, storage_modules
from planning.grid.owner import STANDARD_ERRORS, OwnerProblem, reserve_kw
from planning.grid.reading import load_feeder
from planning.grid.records import CheckSummary, DayCheck
from planning.grid.scenarios import connection_of, placed, upgrade_of, upgraded_kva, with_upgrades
from planning.onsite.confirming import with_equipment
from planning.onsite.equipment import CLEAR_DAY_FACTOR, CLEAR_DAY_PEAK, Equipment
from planning.onsite.meter import Meter
from planning.operation.station_load import sample_load
from planning.solving.results import Check, Plan

_Days = dict[str, tuple[Hours, np.ndarray]]
"""For the name of each day, its hours and what the stations draw in them."""
_SCATTER_BUS_DAYS = 3000
"""The random load is checked on this many days divided by the feeder's buses, and on at least a week."""


@dataclass(frozen=True, eq=False)
class FeederCheck:
    """The result of `check_feeder`. Everything in it describes `scenario`, which is the repaired one.

    Attributes:
        scenario: The scenario with any repairs, and with a bus for every station.
        checks: The lowest voltage, the highest voltage, the highest current and the agreement with pandapower.
        days: The extremes of each of the three days.
        repairs: A sentence for each upgrade and export limit that was added.
        repair_cost: What the added upgrades cost the stations.
        notes: What was assumed.

    Example:
        >>> check = check_feeder("TwoStations", "case33bw")
        >>> check.passed, check.repairs[0]
        (True, 'The substation at bus 0 gets 500 kVA more.')
    """

    scenario: Scenario
    checks: tuple[Check, ...]
    days: tuple[DayCheck, ...]
    repairs: tuple[str, ...]
    repair_cost: float
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether every limit holds."""
        return all(check.passed for check in self.checks)

    @property
    def failures(self) -> tuple[str, ...]:
        """A sentence for each limit that does not hold."""
        return tuple(
            f"{check.check} is {check.value:.4g} against a limit of {check.limit:g}, {check.detail}."
            for check in self.checks
            if not check.passed
        )

    def to_plan(self) -> Plan:
        """Return the check as a plan with the tables `checks` and `days`. Failures and repairs lead its notes.

        Example:
            >>> check_feeder("TwoStations", repair=False).to_plan().summary
            CheckSummary(passed=False, capital_cost=0.0)
        """
        summary = CheckSummary(self.passed, self.repair_cost)
        records = {"checks": self.checks, "days": self.days}
        return Plan.of(self.scenario, "feeder check", None, summary, records, self.failures + self.repairs + self.notes)


def check_feeder(
    scenario: ScenarioLike,
    feeder: Any = "case33bw",
    options: GridOptions | None = None,
    *,
    pv: Hourly | None = None,
    policy: Policy | None = None,
    repair: bool = True,
    seed: int = 0,
) -> FeederCheck:
    """Check a scenario as it stands against its feeder's current and voltage limits, and repair what can be.

    On the heaviest day the other customers are at their annual peak, and the stations draw their simulated mean with
    their batteries and the mean day of sun. The darkest day is the same in a spell without sun. On the sunniest day
    the stations export all they can, with no vehicle charging, under the others' lightest and heaviest load.

    An overload is repaired by an upgrade, and too much export by an export limit. Neither changes the drivers'
    service. A low voltage cannot be repaired so, and is reported.

    Args:
        scenario: The final scenario. The upgrades in its `costs` count as built.
        feeder: Anything that `load_feeder` takes.
        options: The limits, and the ratings that the feeder lacks. Give those that the plan was made with.
        pv: The output of a kW of PV, for the clearest hours. By default they are estimated from the mean day.
        policy: Sets the drivers' prices in the simulation. By default they are the reference prices.
        repair: If false, the scenario is only checked.
        seed: Fixes the simulated drivers.

    Returns:
        The checks and the repaired scenario. A limit that fails raises no error.

    Raises:
        InputError: If the scenario names a bus or an upgraded branch that the feeder lacks.

    Example:
        >>> check = check_feeder("TwoStations", "case33bw", repair=False)
        >>> check.passed, check.days[0].most_loaded_branch
        (False, 'substation at bus 0')
    """
    given = load_scenario(scenario)
    feeder = load_feeder(feeder)
    options = options or GridOptions()
    sample = sample_load(with_costs(given, options, UPGRADE_COST_FIELDS), policy, seed)
    meters = [Meter(sample, i, storage_modules(options), pv) for i in range(len(given.stations))]
    connection, notes = connection_of(meters, feeder, options)
    problem = OwnerProblem(connection, meters, reserve_kw(meters, options.load_quantile, 0))
    upgrades = list(given.costs.upgrades)
    equipment = problem.no_equipment
    repairs: list[str] = []
    if repair:
        upgrades, repairs = _repair_overloads(problem, upgrades)
        equipment, export_repairs = _repair_export(problem, upgraded_kva(upgrades, feeder))
        repairs += export_repairs

    final = with_upgrades(placed(with_equipment(meters, equipment), connection), upgrades)
    days = _days(problem, equipment)
    added_kva = upgraded_kva(upgrades, feeder)
    limit_kva = connection.rating_kva + added_kva
    if pv is None and any(any(station.pv_kw) for station in given.stations):
        notes.append(
            f"A clear noon is assumed to give {CLEAR_DAY_PEAK:.0%} of the PV's peak power, or {CLEAR_DAY_FACTOR:g} "
            f"times the mean where that power is not stated. For real sun, give {option('pv')}."
        )
    notes.append(_scatter_note(problem, equipment, days["heaviest"][1], added_kva))
    cost = sum(upgrade.cost for upgrade in upgrades) - sum(upgrade.cost for upgrade in given.costs.upgrades)
    by_day = tuple(_day_check(name, hours, kw, limit_kva) for name, (hours, kw) in days.items())
    return FeederCheck(final, _checks(connection, days, limit_kva), by_day, tuple(repairs), float(cost), tuple(notes))


def _repair_overloads(problem: OwnerProblem, upgrades: list[Upgrade]) -> tuple[list[Upgrade], list[str]]:
    """Upgrade each branch that imports or the feeder's own flows overload. Return all upgrades, and the repairs."""
    connection = problem.connection
    feeder, day = connection.feeder, connection.darkest_day
    dark_kw = problem.dark_kw(problem.no_equipment)
    state = day.state(dark_kw)
    added_kva = upgraded_kva(upgrades, feeder)
    highest_kva = peak_kva(state, day.alone, connection.sunniest_day.alone)
    overloaded = np.flatnonzero(highest_kva > connection.rating_kva + added_kva + KVA_TOLERANCE).tolist()

    # A repair keeps the same reserve as a plan does, so that it also holds on other days.
    margin_kw = reserve_kw(problem.meters, connection.options.load_quantile, STANDARD_ERRORS) - problem.reserve_kw
    needed_kva = np.maximum(connection.upgrades_for(state), connection.upgrades_for(day.state(dark_kw + margin_kw)))
    larger = {k: upgrade_of(connection, k, needed_kva[k]) for k in overloaded}
    repairs = [f"The {item.branch} gets {item.added_kva - added_kva[k]:,.0f} kVA more." for k, item in larger.items()]
    replaced = {item.branch for item in larger.values()}
    return [*(item for item in upgrades if item.branch not in replaced), *larger.values()], repairs


def _repair_export(problem: OwnerProblem, added_kva: np.ndarray) -> tuple[list[Equipment], list[str]]:
    """Limit the stations' export to what the upgraded feeder carries. Return the limits, and the repairs."""
    connection = problem.connection
    export_kw = problem.export_kw(problem.no_equipment)
    limits = connection.sunniest_day.export_limits(export_kw, added_kva - connection.own_upgrade_kva)
    repairs = [
        f"{meter.station.name!r} may export at most {limit:,.1f} kW, of the {peak:,.1f} kW that its PV could."
        for meter, limit, peak in zip(problem.meters, limits, export_kw.max(axis=0), strict=True)
        if limit < peak
    ]
    return [Equipment(export_limit_kw=limit) for limit in limits.tolist()], repairs


def _days(problem: OwnerProblem, equipment: Sequence[Equipment]) -> _Days:
    connection = problem.connection
    pairs = zip(problem.meters, equipment, strict=True)
    heavy_kw = np.column_stack([meter.sample.busiest_day(meter.import_kw(added)) for meter, added in pairs])
    return {
        "heaviest": (connection.heaviest_day, heavy_kw + problem.reserve_kw),
        "sunniest": (connection.sunniest_day, -problem.export_kw(equipment)),
        "darkest": (connection.darkest_day, problem.dark_kw(equipment)),
    }


def _scatter_note(
    problem: OwnerProblem, equipment: Sequence[Equipment], heavy_kw: np.ndarray, added_kva: np.ndarray
) -> str:
    """Say how often single simulated hours break a limit on the heaviest day."""
    connection, sample = problem.connection, problem.meters[0].sample
    hourly = [sample.hourly(meter.import_kw(added)) for meter, added in zip(problem.meters, equipment, strict=True)]
    by_day = np.transpose(hourly, (1, 3, 2, 0)).reshape(-1, 24, len(hourly))  # (days of all runs, 24, stations)
    days = min(len(by_day), max(_SCATTER_BUS_DAYS // len(connection.feeder.buses), 7))
    station_kw = by_day[np.linspace(0, len(by_day) - 1, days).astype(int)].reshape(-1, len(hourly))
    hours = Hours(connection, np.tile(connection.heaviest_day.shares, days))
    share = 1 - hours.holds(station_kw, added_kva - connection.own_upgrade_kva).mean()
    quantile = connection.options.load_quantile
    return (
        f"The check is of the stations' {'mean load' if quantile is None else f'load at its {quantile:g} quantile'}, "
        f"which peaks at {heavy_kw.sum(axis=1).max():,.0f} kW. Their random load breaks a limit in {share:.1%} of the "
        f"hours of the feeder's heaviest day, on {days} simulated days. A high {option('load_quantile')} makes that "
        "rarer."
    )


def _day_check(name: str, hours: Hours, station_kw: np.ndarray, limit_kva: np.ndarray) -> DayCheck:
    options = hours.connection.options
    state = hours.state(station_kw)
    voltage = np.nan_to_num(state.voltage)
    current_kva = peak_kva(state)
    loading = current_kva / limit_kva
    total_kw = station_kw.sum(axis=1)
    passed = (
        voltage.min() >= options.min_voltage - VOLTAGE_TOLERANCE
        and voltage.max() <= options.max_voltage + VOLTAGE_TOLERANCE
        and (current_kva <= limit_kva + KVA_TOLERANCE).all()
    )
    return DayCheck(
        day=name,
        lowest_voltage=float(voltage.min()),
        highest_voltage=float(voltage.max()),
        highest_loading=float(loading.max()),
        most_loaded_branch=hours.connection.feeder.branch_name(int(loading.argmax())),
        peak_import_kw=max(0.0, float(total_kw.max())),
        peak_export_kw=max(0.0, -float(total_kw.min())),
        passed=bool(passed),
    )


def _checks(connection: Connection, days: _Days, limit_kva: np.ndarray) -> tuple[Check, ...]:
    options, feeder = connection.options, connection.feeder
    times = [f"in hour {hour % 24} of the {name} day" for name, (_, kw) in days.items() for hour in range(len(kw))]
    planned = _joined([hours.state(kw) for hours, kw in days.values()])
    alone = _joined([hours.alone for hours, _ in days.values()])

    def voltage_check(label: str, limit: float, excess: np.ndarray, own_excess: np.ndarray) -> Check:
        worst = bus, hour = np.unravel_index(excess.argmax(), excess.shape)
        if planned.voltage[worst] == 0:
            detail = f"as the voltage collapses {times[hour]}"
        elif feeder.net_buses[bus] < 0:
            detail = f"at the far end of a branch from bus {feeder.buses[feeder.parents[bus]]} {times[hour]}"
        else:
            detail = f"at bus {feeder.buses[bus]} {times[hour]}"
        passed = bool(excess[worst] <= VOLTAGE_TOLERANCE)
        if not passed and own_excess[worst] > 0:
            detail += f"; without the stations it is {alone.voltage[worst]:.4g}"
        return Check(label, limit, float(planned.voltage[worst]), passed, detail)

    def current_check() -> Check:
        per_cent = 100 * planned.current_kva / limit_kva[:, None]
        worst = branch, hour = np.unravel_index(per_cent.argmax(), per_cent.shape)
        detail = f"in the {feeder.branch_name(int(branch))} {times[hour]}"
        passed = bool((planned.current_kva <= limit_kva[:, None] + KVA_TOLERANCE).all())
        if not passed and alone.current_kva[worst] > limit_kva[branch]:
            detail += f"; without the stations it is {100 * alone.current_kva[worst] / limit_kva[branch]:.4g}"
        return Check("The highest current in % of its limit", 100, float(per_cent[worst]), passed, detail)

    low, high = options.min_voltage, options.max_voltage
    error, _ = ac_differences(list(days.values()))
    return (
        voltage_check("The lowest voltage in p.u.", low, low - planned.voltage, low - alone.voltage),
        voltage_check("The highest voltage in p.u.", high, planned.voltage - high, alone.voltage - high),
        current_check(),
        Check(
            "The difference from pandapower's AC power flow in p.u.",
            AC_TOLERANCE,
            error,
            error <= AC_TOLERANCE,
            f"over all buses in {len(times)} hours",
        ),
    )


def _joined(states: Sequence[State]) -> State:
    """Return the hours of several states as one, with zeros where the voltage collapses."""
    return State(*(np.nan_to_num(np.hstack(parts)) for parts in zip(*states, strict=True)))
