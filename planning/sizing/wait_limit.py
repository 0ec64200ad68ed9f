"""The fewest chargers for a limit on the worst moment's mean wait, with room for all to wait (Tang et al.)."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from evcs_gym.analysis import rates_at
from evcs_gym.errors import InputError, option
from evcs_gym.queueing import erlang_c, time_varying_queue, worst_wait_hours
from evcs_gym.scenario import MAX_CHARGERS, Scenario, ScenarioLike, Station, load_scenario
from evcs_gym.simulator import Replay
from planning.costs import cost_notes, equipment_costs
from planning.sizing.checking import Checker
from planning.sizing.network import queue_model_note
from planning.sizing.repair import add_capacity
from planning.sizing.simulated_search import needs_simulated_search, peak_offered_load
from planning.sizing.sizes import Records, charger_range, resized, sizes_of, station_records
from planning.sizing.targets import Limit
from planning.solving.results import InfeasibleError, Plan, Record, Status

_SHARE_FULL = 1e-4  # "room for nearly all" means that all waiting places are taken this share of the time at most
_NO_LIMIT = 10**6


def _first(enough: Callable[[int], bool], low: int, guess: int, most: int) -> int | None:
    """Return the least count above `low` that is enough, or None if `most` is not.

    Each try is costly, so the steps start small at the guess and double, first upwards and then down.
    """
    high = min(max(guess, low + 1), most)
    step = 1
    while not enough(high):
        if high == most:
            return None
        low, high = high, min(high + step, most)
        step *= 2
    step = 1
    while high - low > 1:
        middle = max(high - step, (low + high) // 2)
        if enough(middle):
            high = middle
            step *= 2
        else:
            low = middle
    return high


def fewest_chargers(
    arrival_rates: np.ndarray,
    service_rate: float,
    max_wait_hours: float,
    slot_hours: float = 1.0,
    most: int = MAX_CHARGERS,
) -> int | None:
    """Return the fewest chargers that keep the wait of M(t)/M/s over a repeating day, or None if `most` are too few."""
    load = np.asarray(arrival_rates) / service_rate
    guess = int((load.mean() + 2 * load.max()) / 3) + 1

    def enough(chargers: int) -> bool:
        return worst_wait_hours(arrival_rates, service_rate, chargers, slot_hours, max_wait_hours) <= max_wait_hours

    return _first(enough, min(int(load.mean()), most - 1), guess, most)


def fewest_if_stationary(arrival_rate: float, service_rate: float, max_wait_hours: float) -> int:
    """Return the fewest chargers that keep the mean wait of the stationary M/M/s queue."""
    load = arrival_rate / service_rate

    def enough(chargers: int) -> bool:
        return bool(erlang_c(load, chargers) <= max_wait_hours * (chargers * service_rate - arrival_rate))

    fewest = _first(enough, int(load), 0, _NO_LIMIT)
    return _NO_LIMIT if fewest is None else fewest


def places_for_nearly_all(
    arrival_rates: np.ndarray, service_rate: float, chargers: int, slot_hours: float = 1.0
) -> int:
    """Return enough waiting places that all are taken at most once in 10,000 times, at any hour."""
    if arrival_rates.mean() >= chargers * service_rate:
        return MAX_CHARGERS
    distributions = time_varying_queue(arrival_rates, service_rate, chargers, slot_hours=slot_hours).laws
    at_most = distributions.cumsum(axis=1).min(axis=0)  # the chance of at most 0, 1, … vehicles, in the worst hour
    vehicles = (at_most < 1 - _SHARE_FULL).sum() + 1
    return int(np.clip(vehicles - chargers, 0, MAX_CHARGERS))


@dataclass(frozen=True)
class WaitSummary(Record):
    """The headline numbers of the method `wait-limit`.

    Attributes:
        capital_cost: The cost of the new chargers and waiting places, with their grid connection.
        added_chargers: The chargers that were added to the search's answer to meet the limits in the check.
        targets_met: Whether every station keeps its limit in the simulation, and in the replay if there is one.

    Example:
        >>> WaitSummary(capital_cost=600_000, added_chargers=0, targets_met=True).targets_met
        True
    """

    capital_cost: float
    added_chargers: int
    targets_met: bool


@dataclass(frozen=True)
class StationaryAnswer(Record):
    """The chargers that M/M/s at a station's mean rate would buy, and the worst wait that they would give."""

    station: str
    chargers_by_mean_rate: int
    their_worst_wait_minutes: float


def size_for_wait(
    scenario: ScenarioLike,
    max_wait_minutes: float = 10.0,
    *,
    repair: bool = True,
    seed: int = 0,
    replay: Replay | None = None,
) -> Plan:
    """Size each station alone, with waiting places for nearly all drivers. The arguments are those of `size`."""
    started = time.monotonic()
    scenario = load_scenario(scenario)
    limits = _wait_limits(scenario, max_wait_minutes)
    observed = needs_simulated_search(scenario)
    rates = rates_at(scenario, scenario.reference_actions).T
    checker = Checker(list(limits.values()), seed, replay, lenient=not observed)
    sizes = _by_simulation(scenario, list(limits), checker) if observed else _by_formula(scenario, limits, rates)
    fewest = float(sizes[:, 0].sum())
    status = Status(fewest, None if observed else fewest, time.monotonic() - started)
    plan = resized(scenario, sizes)
    check = checker(plan)
    if repair:
        plan, check = add_capacity(plan, checker, check=check, change_places=False)

    promised, stationary = None, []
    source = "No queue formula describes observed sessions, so the chargers were found by simulation."
    if not observed:
        promised = [_worst_wait_minutes(plan, i, rates[i], plan.stations[i].chargers) for i in limits]
        for i, limit in limits.items():
            count = fewest_if_stationary(rates[i].mean(), plan.stations[i].service_rate, limit.most / 60)
            stationary.append(StationaryAnswer(limit.group, count, _worst_wait_minutes(plan, i, rates[i], count)))
        source = "The promised wait is the worst moment's, and the simulated one the worst slot's. "
        source += queue_model_note(scenario)
    summary = WaitSummary(float(equipment_costs(plan).sum()), int(sizes_of(plan)[:, 0].sum() - fewest), check.met)
    notes = (
        *check.notes(),
        "The objective counts chargers.",
        source,
        "Waiting places are not limited by site.max_waiting_places here. Lanes and mixed stations are unchanged.",
        *cost_notes(plan),
    )
    service = check.records(promised)
    records: Records = {"stations": station_records(plan), "service": service, "stationary_model": stationary}
    return Plan.of(plan, "wait-limit", status, summary, records, notes)


def _wait_limits(scenario: Scenario, max_wait_minutes: float) -> dict[int, Limit]:
    """Return the limit of each station that this method sizes, by the station's index."""
    if not max_wait_minutes > 0:
        raise InputError(f"{option('max_wait_minutes')} must be above 0")
    limits = {}
    for i, station in enumerate(scenario.stations):
        if station.kind == "wireless" or station.charger_types or station.site.competitor:
            continue
        own_limit = station.site.max_wait_minutes
        if own_limit == 0:
            raise InputError(
                f"stations[{station.name!r}].site.max_wait_minutes must be above 0 for the method 'wait-limit', which "
                "lets every driver wait; raise it, or use the method 'network'"
            )
        limits[i] = Limit(station.name, np.array([i]), "wait", max_wait_minutes if own_limit is None else own_limit)
    return limits


def _worst_wait_minutes(scenario: Scenario, i: int, rates: np.ndarray, chargers: int) -> float:
    return 60 * worst_wait_hours(rates, scenario.stations[i].service_rate, chargers, scenario.slot_hours)


def _by_formula(scenario: Scenario, limits: dict[int, Limit], rates: np.ndarray) -> np.ndarray:
    """Return the sizes by the periodic M(t)/M/s queue. `rates` is (stations, slots)."""
    sizes = sizes_of(scenario)
    hours = scenario.slot_hours
    for i, limit in limits.items():
        station = scenario.stations[i]
        least, most = charger_range(station)
        fewest = fewest_chargers(rates[i], station.service_rate, limit.most / 60, hours, most)
        if fewest is None:
            raise _too_few(station)
        sizes[i, 0] = max(fewest, least)
        sizes[i, 1] = places_for_nearly_all(rates[i], station.service_rate, sizes[i, 0], hours)
    return sizes


def _by_simulation(scenario: Scenario, sized: list[int], checker: Checker) -> np.ndarray:
    """Bisect the chargers of all the `sized` stations at once. Each gets room for nearly all drivers of a busy day."""
    from scipy.stats import poisson

    sizes = sizes_of(scenario)
    if not sized:
        return sizes
    demand = scenario.demand
    busiest = max(demand.daily_levels, default=1) * (1 + 3 * np.hypot(demand.daily_cv, demand.station_daily_cv))
    room = poisson.isf(_SHARE_FULL, busiest * peak_offered_load(scenario)[sized] + 1e-9).astype(int) + 1
    least, most = np.array([charger_range(scenario.stations[i]) for i in sized]).T

    def with_chargers(chargers: np.ndarray) -> np.ndarray:
        # Vehicles that wait stay longer than they would with chargers for all, so the line gets twice the difference.
        changed = sizes.copy()
        changed[sized] = np.column_stack([chargers, (2 * (room - chargers)).clip(1, MAX_CHARGERS)])
        return changed

    def keep_limits(chargers: np.ndarray) -> np.ndarray:
        return checker.simulate(resized(scenario, with_chargers(chargers))).excess.max(axis=1) <= 0

    too_few, enough = least - 1, room.clip(least, most)
    while not (kept := keep_limits(enough)).all():
        if (full := ~kept & (enough == most)).any():
            raise _too_few(scenario.stations[sized[full.argmax()]])
        too_few, enough = np.where(kept, too_few, enough), np.where(kept, enough, np.minimum(2 * enough, most))
    while (unsettled := enough - too_few > 1).any():
        middle = np.where(unsettled, (too_few + enough) // 2, enough)
        kept = keep_limits(middle) | ~unsettled
        too_few, enough = np.where(kept, too_few, middle), np.where(kept, middle, enough)
    return with_chargers(enough)


def _too_few(station: Station) -> InfeasibleError:
    return InfeasibleError(
        f"the wait at {station.name!r} stays above its limit with all {charger_range(station)[1]} chargers that fit; "
        "relax it, or raise the station's site.max_chargers, site.max_power_kw or power_cap_kw"
    )
