"""The last check of a final scenario on its feeder, by AC power flow on the heaviest, sunniest and darkest days."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from evcs_gym.data import Hourly
from evcs_gym.errors import option
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from planning.costs import with_costs
from planning.grid.conversion import ac_power_flow
from planning.grid.limits import KVA_TOLERANCE, VOLTAGE_TOLERANCE, Connection, Hours
from planning.grid.options import COST_FIELDS, GridOptions, storage_modules
from planning.grid.owner import STANDARD_ERRORS, OwnerProblem, reserve_kw
from planning.grid.reading import load_feeder
from planning.grid.records import DayCheck
from planning.grid.scenarios import connection_of, placed, upgrade_of, upgraded_branches, with_upgrades
from planning.onsite.confirming import with_equipment
from planning.onsite.equipment import CLEAR_DAY_FACTOR, CLEAR_DAY_PEAK, Equipment
from planning.onsite.meter import Meter
from planning.operation.station_load import sample_load
from planning.solving.results import Check, Plan, Record

AC_TOLERANCE = 1e-5
"""The most by which pandapower's voltages may differ from those of the sweep, per unit."""

_Days = dict[str, tuple[Hours, np.ndarray]]


@dataclass(frozen=True)
class CheckSummary(Record):
    """Whether every limit of the feeder holds after the repairs, and what the repairs cost the stations."""

    passed: bool
    capital_cost: float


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
        failed = (check for check in self.checks if not check.passed)
        return tuple(f"{c.check} is {c.value:.4g} against a limit of {c.limit:g}, {c.detail}." for c in failed)

    def to_plan(self) -> Plan:
        """Return the check as a plan with the tables `checks` and `days`. Failures and repairs lead its notes."""
        summary, records = CheckSummary(self.passed, self.repair_cost), {"checks": self.checks, "days": self.days}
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
        >>> check_feeder("TwoStations", "case33bw").passed
        True
    """
    given, feeder, options = load_scenario(scenario), load_feeder(feeder), options or GridOptions()
    prices = {name: cost for name, cost in COST_FIELDS.items() if name.endswith(("_kva", "_km"))}
    sample = sample_load(with_costs(given, options, prices), policy, seed)
    meters = [Meter(sample, i, storage_modules(options), pv) for i in range(len(given.stations))]
    connection, notes = connection_of(meters, feeder, options)
    problem = OwnerProblem(connection, meters, reserve_kw(meters, options.load_quantile, 0))
    added_kva, equipment = np.zeros(len(feeder.buses)), [Equipment()] * len(meters)
    np.add.at(added_kva, upgraded_branches(given, feeder), [upgrade.added_kva for upgrade in given.costs.upgrades])

    upgrades, repairs = list(given.costs.upgrades), []
    if repair:
        branches = upgraded_branches(given, feeder)
        for k, station_kva in _needed_upgrades(problem, added_kva).items():
            upgrade = upgrade_of(connection, k, station_kva)
            repairs.append(f"The {upgrade.branch} gets {upgrade.added_kva - added_kva[k]:,.0f} kVA more.")
            upgrades = [other for other, branch in zip(upgrades, branches, strict=True) if branch != k] + [upgrade]
            branches, added_kva[k] = [branch for branch in branches if branch != k] + [k], upgrade.added_kva
        export_kw = problem.export_kw(equipment)
        limits = connection.sunniest_day.export_limits(export_kw, added_kva - connection.own_upgrade_kva)
        equipment = [Equipment(export_limit_kw=limit) for limit in limits.tolist()]
        repairs += [
            f"{name!r} may export at most {limit:,.1f} kW, of the {peak:,.1f} kW that its PV could."
            for name, limit, peak in zip(given.names, limits, export_kw.max(axis=0), strict=True)
            if limit < peak
        ]
    final = with_upgrades(placed(with_equipment(meters, equipment), connection), upgrades)
    days, limit_kva = _days(problem, equipment), connection.rating_kva + added_kva
    if pv is None and any(any(station.pv_kw) for station in given.stations):
        notes.append(
            f"A clear noon is assumed to give {CLEAR_DAY_PEAK:.0%} of the PV's peak power, or {CLEAR_DAY_FACTOR:g} "
            f"times the mean where that power is not stated. For real sun, give {option('pv')}."
        )
    notes.append(_scatter_note(problem, equipment, days["heaviest"][1], added_kva))
    cost = sum(upgrade.cost for upgrade in upgrades) - sum(upgrade.cost for upgrade in given.costs.upgrades)
    by_day = tuple(_day_check(name, hours, kw, limit_kva) for name, (hours, kw) in days.items())
    return FeederCheck(final, _checks(connection, days, limit_kva), by_day, tuple(repairs), float(cost), tuple(notes))


def ac_differences(days: Sequence[tuple[Hours, np.ndarray]]) -> tuple[float, float]:
    """Return the most by which pandapower differs from the sweep, in voltage per unit and in imported kW.

    Hours in which the voltage collapses are left out. Where only pandapower fails, the voltage differs by 1.
    """
    feeder, buses = days[0][0].connection.feeder, days[0][0].connection.buses
    has_renewables = feeder.renewables is not None and bool(feeder.renewables.any())
    states = [hours.state(kw) for hours, kw in days]
    voltage, import_kw = np.hstack([s.voltage for s in states]), np.hstack([s.import_kw for s in states])
    cases = np.vstack(
        [np.column_stack([hours.shares, np.full(len(kw), hours.dark and has_renewables), kw]) for hours, kw in days]
    )
    _, distinct = np.unique(cases.round(9) + 0.0, axis=0, return_index=True)  # equal hours are solved once
    distinct = distinct[np.isfinite(import_kw[distinct])]
    shares, dark, station_kw = cases[distinct, 0], cases[distinct, 1] > 0, cases[distinct, 2:]
    their_voltage, their_import_kw = ac_power_flow(feeder, shares, buses, station_kw, dark)
    voltage_errors = np.nan_to_num(np.abs(their_voltage - voltage[:, distinct])[feeder.net_buses >= 0], nan=1)
    import_errors = np.nan_to_num(np.abs(their_import_kw - import_kw[distinct]))
    return float(voltage_errors.max(initial=0)), float(import_errors.max(initial=0))


def _days(problem: OwnerProblem, equipment: Sequence[Equipment]) -> _Days:
    connection, pairs = problem.connection, zip(problem.meters, equipment, strict=True)
    heavy_kw = np.column_stack([meter.sample.busiest_day(meter.import_kw(added)) for meter, added in pairs])
    return {
        "heaviest": (connection.heaviest_day, heavy_kw + problem.reserve_kw),
        "sunniest": (connection.sunniest_day, -problem.export_kw(equipment)),
        "darkest": (connection.darkest_day, problem.dark_kw(equipment)),
    }


def _needed_upgrades(problem: OwnerProblem, added_kva: np.ndarray) -> dict[int, float]:
    """For each branch that imports or the feeder's own flows overload, find the stations' part of its upgrade."""
    connection, meters = problem.connection, problem.meters
    day, dark_kw = connection.darkest_day, problem.dark_kw([Equipment()] * len(meters))
    margin_kw = reserve_kw(meters, connection.options.load_quantile, STANDARD_ERRORS) - problem.reserve_kw
    least, safe = (np.nan_to_num(connection.upgrades_for(day.state(kw))) for kw in (dark_kw, dark_kw + margin_kw))
    days = [day.state(dark_kw), day.alone, connection.sunniest_day.alone]
    peak_kva = np.fmax.reduce(np.hstack([state.current_kva for state in days]), axis=1)
    overloaded = peak_kva > connection.rating_kva + added_kva + KVA_TOLERANCE
    return {int(k): float(max(least[k], safe[k])) for k in np.flatnonzero(overloaded)}


def _scatter_note(
    problem: OwnerProblem, equipment: Sequence[Equipment], heavy_kw: np.ndarray, added_kva: np.ndarray
) -> str:
    """Say how often single simulated hours break a limit on the heaviest day."""
    connection, sample = problem.connection, problem.meters[0].sample
    hourly = [sample.hourly(meter.import_kw(added)) for meter, added in zip(problem.meters, equipment, strict=True)]
    kw = np.transpose(hourly, (1, 3, 2, 0)).reshape(-1, 24, len(hourly))
    kw = kw[np.linspace(0, len(kw) - 1, min(len(kw), max(3000 // len(connection.feeder.buses), 7))).astype(int)]
    hours = Hours(connection, np.tile(connection.heaviest_day.shares, len(kw)))
    share = 1 - hours.holds(kw.reshape(-1, len(hourly)), added_kva - connection.own_upgrade_kva).mean()
    quantile = connection.options.load_quantile
    return (
        f"The check is of the stations' {'mean load' if quantile is None else f'load at its {quantile:g} quantile'}, "
        f"which peaks at {heavy_kw.sum(axis=1).max():,.0f} kW. Their random load breaks a limit in {share:.1%} of the "
        f"hours of the feeder's heaviest day, on {len(kw)} simulated days; {option('load_quantile')} plans for less."
    )


def _day_check(name: str, hours: Hours, station_kw: np.ndarray, limit_kva: np.ndarray) -> DayCheck:
    state, options, total_kw = hours.state(station_kw), hours.connection.options, station_kw.sum(axis=1)
    voltage, current = np.nan_to_num(state.voltage), np.nan_to_num(state.current_kva).max(axis=1)
    passed = (
        voltage.min() >= options.min_voltage - VOLTAGE_TOLERANCE
        and voltage.max() <= options.max_voltage + VOLTAGE_TOLERANCE
        and (current <= limit_kva + KVA_TOLERANCE).all()
    )
    loading = current / limit_kva
    branch = hours.connection.feeder.branch_name(int(loading.argmax()))
    peaks = max(float(total_kw.max()), 0.0) + 0.0, max(-float(total_kw.min()), 0.0) + 0.0
    return DayCheck(
        name, float(voltage.min()), float(voltage.max()), float(loading.max()), branch, *peaks, bool(passed)
    )


def _checks(connection: Connection, days: _Days, limit_kva: np.ndarray) -> tuple[Check, ...]:
    options, feeder = connection.options, connection.feeder
    names = [name for name, (_, kw) in days.items() for _ in kw]
    planned, alone = [hours.state(kw) for hours, kw in days.values()], [hours.alone for hours, _ in days.values()]

    def check(label: str, limit: float, sign: int, field: str, scale: Any, tolerance: Any) -> Check:
        values, own = (
            scale * np.nan_to_num(np.hstack([getattr(state, field) for state in states])) for states in (planned, alone)
        )
        worst = bus, hour = np.unravel_index((sign * values).argmax(), values.shape)
        place = f"at bus {feeder.buses[bus]}" if field == "voltage" else f"in the {feeder.branch_name(int(bus))}"
        if field == "voltage" and feeder.net_buses[bus] < 0:
            place = f"at the far end of a branch from bus {feeder.buses[feeder.parents[bus]]}"
        when = f"in hour {hour % 24} of the {names[hour]} day"
        detail = f"{place} {when}"
        if field == "voltage" and values[worst] == 0:
            detail = f"as the voltage collapses {when}"
        passed = bool((sign * (values - limit) <= tolerance).all())
        if not passed and sign * (own[worst] - limit) > 0:
            detail += f"; without the stations it is {own[worst]:.4g}"
        return Check(label, limit, float(values[worst]), passed, detail)

    error, per_kva = ac_differences(list(days.values()))[0], 100 / limit_kva[:, None]
    return (
        check("The lowest voltage in p.u.", options.min_voltage, -1, "voltage", 1, VOLTAGE_TOLERANCE),
        check("The highest voltage in p.u.", options.max_voltage, 1, "voltage", 1, VOLTAGE_TOLERANCE),
        check("The highest current in % of its limit", 100, 1, "current_kva", per_kva, KVA_TOLERANCE * per_kva),
        Check(
            "The difference from pandapower's AC power flow in p.u.",
            AC_TOLERANCE,
            error,
            error <= AC_TOLERANCE,
            f"over all buses in {len(names)} hours",
        ),
    )
