"""A study's last stage: the final plan is checked against every limit, repaired, simulated and appraised."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from evcs_gym import Replay
from evcs_gym.data import Hourly
from evcs_gym.evaluation import Evaluation
from evcs_gym.plots import plot_day
from evcs_gym.policy import Policy
from evcs_gym.scenario import Scenario
from planning.appraisal import Appraisal
from planning.appraisal.appraising import appraise_with_ledger, planned_prices
from planning.appraisal.figures import plot_appraisal
from planning.economics.outcome import outcome
from planning.grid import GridOptions, check_feeder
from planning.siting.maps import Roads, plot_map
from planning.sizing import Targets, check_service, repair_service
from planning.solving.results import Check, InfeasibleError, Plan, Record, Rows
from planning.study import limits

_QOS_WARNING = 0.02
"""Where no stage sized for `qos_target`, a slot this far below it gives a warning."""
_REPAIR_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Promises:
    """What the earlier stages promised, and so what the final plan must keep.

    Attributes:
        targets: The targets for throughput and waiting, or None if the study has none.
        also_at_todays_prices: The targets must hold even if drivers ignore the plan's prices.
        may_add_capacity: Missed targets are repaired with more chargers or waiting places.
        budget: The most that chargers and waiting places may cost.
        qos_tolerance: How far below `qos_target` a slot may be, or None if no stage sized for that target.
        replay: The log's real sessions, on which the targets must hold too.
        feeder: The feeder whose limits hold, or None.
        grid: The voltage limits and the steps of upgrades.
        pv: The sun, for the feeder's sunniest and darkest days.
    """

    targets: Targets | None = None
    also_at_todays_prices: bool = False
    may_add_capacity: bool = False
    budget: float | None = None
    qos_tolerance: float | None = None
    replay: Replay | None = None
    feeder: Any = None
    grid: GridOptions | None = None
    pv: Hourly | None = None


@dataclass(frozen=True)
class Verdict(Record):
    """How many episodes the final plan was simulated for, and whether it passed every check."""

    episodes: int
    checks_passed: bool


@dataclass(frozen=True)
class Remark(Record):
    """A sentence about the final plan: a `repair`, a `warning`, or an `assumption` of the appraisal."""

    kind: str
    text: str


class _Pricing(NamedTuple):
    """Prices under which the service targets must hold. Without `make_policy` they are today's."""

    make_policy: Callable[[Scenario], Any] | None
    label_suffix: str = ""


def final_stage(
    scenario: Scenario,
    make_policy: Callable[[Scenario], Policy] | None,
    promises: Promises,
    roads: Roads | None,
    site_tables: Mapping[str, Rows] | None,
    seed: int,
) -> Plan:
    """Check and repair the plan, and then appraise it as it finally stands.

    Service is repaired first, because more chargers load the feeder, while the feeder's repairs leave service alone.

    Args:
        scenario: The plan as the last planner left it.
        make_policy: Gives the policy for any variant of the plan. Without it, the prices are the scenario's planned
            ones, or else today's.
        promises: The limits to check.
        roads: The roads to draw on the map, if there are any.
        site_tables: The tables of the siting stage, from which the map takes the demand and the competitors.
        seed: Fixes the simulated drivers.
    """
    make = make_policy or planned_prices
    scenario, checks, repairs = _with_service(scenario, make, promises, seed)
    policy = make(scenario)
    notes: list[str] = []
    records: dict[str, Any] = {}
    if promises.feeder is not None:
        feeder = check_feeder(scenario, promises.feeder, promises.grid, pv=promises.pv, policy=policy, seed=seed)
        scenario = feeder.scenario
        records["feeder_days"] = feeder.days
        checks += feeder.checks
        repairs += feeder.repairs
        notes += feeder.notes
    appraisal, book = appraise_with_ledger(scenario, policy, seed)
    checks += limits.site_checks(scenario)
    if promises.budget is not None:
        checks.append(limits.budget_check(scenario, promises.budget))
    warnings = list(appraisal.warnings)
    if promises.qos_tolerance is not None:
        checks.append(limits.qos_check(book.operation, promises.qos_tolerance))
    elif not (qos := limits.qos_check(book.operation, _QOS_WARNING)).passed:
        warnings.append(
            f"No stage sized for the stations' qos_target, and quality of service falls to {qos.value:.2f} against "
            f"{qos.limit:.2f} ({qos.detail})."
        )
    if scenario.costs.demand_growth > 0 and checks:
        notes.append("The limits are checked for the first year's demand. Set the study's growth to plan for more.")

    remarks = {"repair": repairs, "warning": warnings, "assumption": appraisal.notes}
    records |= appraisal.records | {
        "checks": checks,
        "outcome": outcome(book)[0],
        "returns": [appraisal.returns],
        "capital": [appraisal.capital],
        "yearly": [appraisal.yearly],
        "building_nothing": [appraisal.building_nothing],
        "remarks": [Remark(kind, text) for kind, texts in remarks.items() for text in texts],
    }
    figures = {"day": partial(_plot_operation, book.operation.evaluation), "money": partial(plot_appraisal, appraisal)}
    if roads or scenario.stations[0].position_km or scenario.stations[0].latitude is not None:
        figures["map"] = partial(plot_map, scenario, roads, site_tables)
    verdict = Verdict(book.operation.episodes, all(check.passed for check in checks))
    plan = Plan.of(scenario, "simulate", None, verdict, records, [*appraisal.notes, *notes], figures)
    return plan.with_table("stations", book.operation.evaluation.by_station())


def remarks_of(plan: Plan, kind: str) -> tuple[str, ...]:
    """Return the final stage's remarks of one kind."""
    return tuple(remark.text for remark in plan.records["remarks"] if remark.kind == kind)


def appraisal_of(plan: Plan) -> Appraisal:
    """Return the appraisal that the final stage's records hold."""
    records = plan.records
    return Appraisal(
        scenario=plan.scenario,
        returns=records["returns"][0],
        capital=records["capital"][0],
        yearly=records["yearly"][0],
        building_nothing=records["building_nothing"][0],
        years=records["years"],
        sites=records["sites"],
        sensitivities=records["sensitivities"],
        price_responses=records["price_responses"],
        notes=remarks_of(plan, "assumption"),
        warnings=remarks_of(plan, "warning"),
    )


def _plot_operation(evaluation: Evaluation) -> Figure:
    figure = plot_day(evaluation)
    figure.suptitle("Means in running operation")
    return figure


def _with_service(
    scenario: Scenario, make: Callable[[Scenario], Policy | None], promises: Promises, seed: int
) -> tuple[Scenario, list[Check], list[str]]:
    """Return the scenario with its service repaired, its checks, and what was repaired."""
    if promises.targets is None:
        return scenario, [], []
    if make(scenario) is None:
        pricings = [_Pricing(None)]
    elif promises.also_at_todays_prices:
        pricings = [_Pricing(make), _Pricing(None, ", at today's prices")]
    else:
        pricings = [_Pricing(make)]
    shared: dict[str, Any] = {"targets": promises.targets, "seed": seed, "replay": promises.replay}
    before = scenario
    rounds_left = _REPAIR_ROUNDS if promises.may_add_capacity else 0
    while True:
        checks, failed = [], []
        for pricing in pricings:
            policy = pricing.make_policy(scenario) if pricing.make_policy else None
            result = check_service(scenario, policy=policy, **shared)
            checks += [replace(check, check=check.check + pricing.label_suffix) for check in result.checks]
            if not result.met:
                failed.append(pricing)
        if not failed or rounds_left == 0:
            break
        try:
            scenario = repair_service(scenario, policy=failed[0].make_policy, **shared).scenario
        except InfeasibleError:  # the sites are full, and the failed check says so
            break
        rounds_left -= 1
    repairs = [
        f"To keep the service targets, {new.name} went from {old.chargers} chargers and {old.waiting_places} waiting "
        f"places to {new.chargers} and {new.waiting_places}."
        for old, new in zip(before.stations, scenario.stations, strict=True)
        if (old.chargers, old.waiting_places) != (new.chargers, new.waiting_places)
    ]
    return scenario, checks, repairs
