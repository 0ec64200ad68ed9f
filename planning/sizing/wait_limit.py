"""The fewest chargers for a limit on the worst moment's mean wait, with room for all to wait (Tang et al.)."""

import time
from collections.abc import Callable

import numpy as np

from evcs_gym.coupling import rates_at
from evcs_gym.errors import InputError
from evcs_gym.queueing import erlang_c, time_varying_queue, worst_wait_hours
from evcs_gym.scenario import Scenario, ScenarioLike, load_scenario
from evcs_gym.scenario.fields import MAX_CHARGERS
from planning.costs import cost_notes, equipment_costs
from planning.results import InfeasibleError, Plan, Status
from planning.service_check import simulate_service, worst_slot_row
from planning.sizing.sizes import charger_range, resized, station_rows


def _first(enough: Callable[[int], bool], low: int, guess: int, most: int) -> int | None:
    """The least count above `low` that is enough, by doubling steps from a guess and then bisection."""
    high, step = min(max(guess, low + 1), most), 1
    while not enough(high):
        if high == most:
            return None
        low, high, step = high, min(high + step, most), 2 * step
    step = 1
    while high - low > 1:
        middle = max(high - step, (low + high) // 2)
        low, high, step = (low, middle, 2 * step) if enough(middle) else (middle, high, step)
    return high


def fewest_chargers(
    arrival_rates: np.ndarray,
    service_rate: float,
    max_wait_hours: float,
    slot_hours: float = 1.0,
    most: int = MAX_CHARGERS,
) -> int | None:
    """By M(t)/M/s over a repeating day; None if `most` are too few."""
    load = np.asarray(arrival_rates) / service_rate
    guess = int((load.mean() + 2 * load.max()) / 3) + 1

    def enough(chargers: int) -> bool:
        return worst_wait_hours(arrival_rates, service_rate, chargers, slot_hours, max_wait_hours) <= max_wait_hours

    return _first(enough, min(int(load.mean()), most - 1), guess, most)


def fewest_if_stationary(arrival_rate: float, service_rate: float, max_wait_hours: float) -> int:
    """What M/M/s at the mean rate would buy."""
    load = arrival_rate / service_rate

    def enough(chargers: int) -> bool:
        return bool(erlang_c(load, chargers) <= max_wait_hours * (chargers * service_rate - arrival_rate))

    return _first(enough, int(load), 0, 10**6) or 10**6


def places_for_nearly_all(
    arrival_rates: np.ndarray, service_rate: float, chargers: int, slot_hours: float = 1.0
) -> int:
    """Waiting places that are all taken at most once in 10,000 times, at any hour."""
    if arrival_rates.mean() >= chargers * service_rate:
        return MAX_CHARGERS
    laws = time_varying_queue(arrival_rates, service_rate, chargers, slot_hours=slot_hours).laws
    return int(np.clip((laws.cumsum(axis=1).min(axis=0) < 1 - 1e-4).sum() + 1 - chargers, 0, MAX_CHARGERS))


def size_for_wait(
    scenario: ScenarioLike, max_wait_minutes: float = 10.0, *, repair: bool = True, seed: int = 0
) -> Plan:
    """Each station alone. It gets waiting places for nearly all; wireless lanes are left as they are."""
    scenario, started = load_scenario(scenario), time.monotonic()
    if not max_wait_minutes > 0:
        raise InputError("max_wait_minutes must be above 0")
    rates, hours = rates_at(scenario, -1.0).T, scenario.slot_hours
    sizes = np.array([(s.chargers, s.waiting_places) for s in scenario.stations])
    limits = np.array([s.site.max_wait_minutes or max_wait_minutes for s in scenario.stations])
    sized = [i for i, s in enumerate(scenario.stations) if s.kind != "wireless" and not s.charger_types]
    for i in sized:
        station = scenario.stations[i]
        least, most = charger_range(station)
        sizes[i, 0] = max(
            fewest_chargers(rates[i], station.service_rate, limits[i] / 60, hours, most) or _too_few(scenario, i), least
        )
        sizes[i, 1] = places_for_nearly_all(rates[i], station.service_rate, sizes[i, 0], hours)
    fewest = float(sizes[:, 0].sum())
    status = Status(fewest, fewest, time.monotonic() - started)
    while True:
        counts = simulate_service(resized(scenario, sizes), seed)
        waits = {i: counts.wait_minutes(np.array([i])) for i in sized}
        late = [i for i in sized if (waits[i][0] - waits[i][1]).max() > limits[i]]
        if not late or not repair:
            break
        for i in late:
            sizes[i, 0] = (
                sizes[i, 0] + 1 if sizes[i, 0] < charger_range(scenario.stations[i])[1] else _too_few(scenario, i)
            )
    plan, service, naive = resized(scenario, sizes), [], []
    for i in sized:
        name, service_rate = scenario.names[i], scenario.stations[i].service_rate
        promised = 60 * worst_wait_hours(rates[i], service_rate, sizes[i, 0], hours)
        service.append(worst_slot_row(f"{name}: wait, minutes", limits[i], promised, waits[i], highest=True))
        count = fewest_if_stationary(rates[i].mean(), service_rate, limits[i] / 60)
        wait = 60 * worst_wait_hours(rates[i], service_rate, count, hours)
        naive.append({"station": name, "chargers_by_mean_rate": count, "their_worst_wait_minutes": wait})
    facts = {
        "capital_cost": float(equipment_costs(plan).sum()),
        "added_chargers": int(sizes[:, 0].sum() - fewest),
        "targets_met": not late,
    }
    notes = (
        "The objective counts chargers. The promised wait is the worst "
        "moment's; the simulated one is the worst slot's.",
        "Waiting places are not limited by site.max_waiting_places here; "
        "wireless lanes and mixed stations are unchanged.",
        *cost_notes(scenario),
    )
    return Plan(
        plan,
        "wait-limit",
        status,
        facts,
        {"stations": station_rows(plan), "service": service, "stationary_model": naive},
        notes,
    )


def _too_few(scenario: Scenario, i: int) -> int:
    raise InfeasibleError(
        f"the wait at {scenario.names[i]!r} stays above its limit with all {charger_range(scenario.stations[i])[1]} "
        "chargers that fit; relax it, or raise the station's site.max_chargers, site.max_power_kw or power_cap_kw"
    )
