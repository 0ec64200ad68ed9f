"""The drivers who come in a slot: at random, regularly, from a replayed log, or returning after a high price.

The functions that add drivers take the `count` of those already in `drivers`, and return the new count. A count of
`len(drivers)` or more means that the buffer was too short.
"""

import math
from typing import NamedTuple

from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.kernel.randomness import (
    RETURN,
    SECOND_UNIFORM_STEPS,
    Key,
    exponential,
    lognormal,
    second_uniform,
    second_uniform_step,
    subkey,
    uniform,
)
from evcs_gym.simulator.records import NO_SESSION, Model, Record, Records, Slot, State

# The subkeys of an episode's key. Slot n uses n. A slot of the warm-up, whose n is negative, uses n + _WARM_UP.
_DAYS, _ELASTICITY, _REPLAY, REDRAW, _REGULARS, _WARM_UP = -1, -2, -3, -4, -5, -8
# The subkeys of a day's key, besides each station's number.
_LOGNORMAL, _LEVEL = -1, -2
# The subkey of a station's key in a slot, besides each potential driver's number and `_REGULARS`.
_RETURNING = -1
_ROUNDING = 1e-9


class Source(NamedTuple):
    """One station's demand in one slot."""

    station: int
    key: Key
    day_factor: float  # how much busier the day is than an average one
    report: Record
    first: int  # where the station's drivers begin


@inlined
def episode_key(copy: Record) -> Key:
    return subkey(subkey(copy.seed, 0), copy.episode)


@inlined
def price_response(rules: Record, copy: Record) -> float:
    """Draw the factor that multiplies every response to prices in the copy's episode."""
    share = uniform(subkey(episode_key(copy), _ELASTICITY))
    return rules.least_response + share * (rules.most_response - rules.least_response)


@inlined
def draw(model: Model, state: State, slot: Slot, reports: Records, drivers: Records) -> int:
    """Put the slot's arrivals into `drivers`, station after station and each in time order, and return their count."""
    rules, copy = model.rules[0], state.copies[0]
    episode = episode_key(copy)
    day_key = subkey(subkey(episode, _DAYS), math.floor(copy.slot * rules.slot_hours / 24 + _ROUNDING))
    slot_key = subkey(episode, copy.slot if copy.slot >= 0 else copy.slot + _WARM_UP)
    network_factor = _network_factor(model, day_key)
    count = 0
    for i in range(len(reports)):
        day_factor = network_factor * _lognormal_factor(model, subkey(day_key, i), rules.station_sigma)
        source = Source(i, subkey(slot_key, i), day_factor, reports[i], count)
        count = _add_all_kinds(model, state, slot, source, drivers)
        state.queues[i].end_arrival = count
    return count


def _add_only_random(model: Model, state: State, slot: Slot, source: Source, drivers: Records) -> int:
    return _add_random(model, slot, source, source.report.arrival_rate, drivers)


@part("extras", otherwise=_add_only_random)
def _add_all_kinds(model: Model, state: State, slot: Slot, source: Source, drivers: Records) -> int:
    """Add one station's drivers of every kind, and set the report's `arrival_rate` to their mean."""
    rules, rate = model.rules[0], source.report.arrival_rate
    reference_rate = model.slots[slot.row][source.station].reference_rate
    price_effect = rate / reference_rate if reference_rate > 0 else 1.0
    if rules.replayed_slots > 0:
        count = _add_replayed(model, state, slot, source, rules.growth * price_effect, drivers)
    else:
        # A high price or a quiet day keeps regular drivers away too. Those whom the opposite adds come at random.
        level = price_effect * source.day_factor
        regular_rate = model.stations[source.station].regular_share * rate / max(level, 1.0)
        count = _add_random(model, slot, source, rate - regular_rate, drivers)
        if regular_rate > 0 and reference_rate > 0:
            source.report.arrival_rate += regular_rate * source.day_factor
            count = _add_regular(model, state, slot, source, level, drivers, count)
        if rules.return_share > 0 and price_effect < 1 and source.day_factor > 0:
            _count_deferred(model, slot, source, rate)
    if rules.return_share > 0 and reference_rate > 0:
        count = _add_returning(model, state, slot, source, price_effect, drivers, count)
    return count


@part("extras", otherwise=lambda model, key, sigma: 1.0)
def _lognormal_factor(model: Model, key: Key, sigma: float) -> float:
    return lognormal(key, sigma) if sigma > 0 else 1.0


@part("extras", otherwise=lambda model, day_key: 1.0)
def _network_factor(model: Model, day_key: Key) -> float:
    """Draw the day's factor on the demand of all stations."""
    rules = model.rules[0]
    factor = _lognormal_factor(model, subkey(day_key, _LOGNORMAL), rules.daily_sigma)
    if rules.levels > 0:
        factor *= model.samples[rules.first_level + int(uniform(subkey(day_key, _LEVEL)) * rules.levels)]
    return factor


@inlined
def _add_random(model: Model, slot: Slot, source: Source, rate: float, drivers: Records) -> int:
    """Add Poisson arrivals at `rate` times the day's factor, by thinning.

    Potential drivers come at the highest rate that any prices can cause, the ceiling. Each has a uniform willingness,
    and those who are willing at the posted prices arrive.
    """
    count = source.first
    source.report.arrival_rate = rate * source.day_factor
    if rate * source.day_factor <= 0:
        return count
    ceiling = model.slots[slot.row][source.station].ceiling
    if ceiling <= 0:
        ceiling = rate
    while ceiling * (1 + _ROUNDING) < rate:  # only a user's demand function goes above the ceiling
        ceiling *= 2
    willing_steps = math.ceil(rate / ceiling * SECOND_UNIFORM_STEPS - 0.5)
    mean_gap = 1 / (ceiling * source.day_factor)
    time, number = slot.start, 0
    while True:
        key = subkey(source.key, number)
        time += mean_gap * exponential(key)
        if time >= slot.end:
            return count
        # An unwilling driver is written too, and overwritten by the next. That avoids an unpredictable branch.
        _describe(drivers[min(count, len(drivers) - 1)], time, key, source.station, NO_SESSION)
        count += second_uniform_step(key) < willing_steps
        number += 1


@inlined
def _describe(driver: Record, time: float, key: Key, station: int, session: int) -> None:
    driver.time = time
    driver.key = key
    driver.station = station
    driver.moves = 0
    driver.session = session


@inlined
def _insert(drivers: Records, first: int, count: int, time: float, key: Key, station: int, session: int) -> int:
    """Add a driver to `drivers[first:count]`, which stay in time order."""
    if count < len(drivers):
        place = count
        while place > first and drivers[place - 1].time > time:
            drivers[place] = drivers[place - 1]
            place -= 1
        _describe(drivers[place], time, key, station, session)
    return count + 1


@inlined
def _add_regular(
    model: Model, state: State, slot: Slot, source: Source, willing_share: float, drivers: Records, count: int
) -> int:
    """Add a regular driver each time that their expected number so far passes a whole number, from a random start.

    That keeps the profile of the day, and takes the chance out of how many come.
    """
    copy, station = state.copies[0], model.stations[source.station]
    demand = model.slots[slot.row][source.station]
    expected_before = uniform(subkey(subkey(episode_key(copy), _REGULARS), source.station)) + demand.regulars_before
    expected_before += copy.slot // len(model.slots) * station.regulars_per_cycle
    per_hour = station.regular_share * demand.reference_rate
    number = 0
    while True:
        time = slot.start + (math.ceil(expected_before) + number - expected_before) / per_hour
        if time >= slot.end:
            return count
        key = subkey(subkey(source.key, _REGULARS), number)
        if uniform(key) < willing_share:
            count = _insert(drivers, source.first, count, time, key, source.station, NO_SESSION)
        number += 1


@inlined
def _add_replayed(model: Model, state: State, slot: Slot, source: Source, level: float, drivers: Records) -> int:
    """Add the logged sessions of the slot, for a demand of `level` times the log's.

    A session in the k-th copy of the log comes if k plus a uniform number is below `level`.
    """
    rules, copy, report = model.rules[0], state.copies[0], source.report
    first_slot = copy.episode % (rules.replayed_slots // rules.horizon_slots) * rules.horizon_slots
    cell = (rules.warm_up_slots + first_slot + copy.slot) * len(model.stations) + source.station
    report.arrival_rate = 0.0
    count = source.first
    for row in range(model.replayed[cell], model.replayed[cell + 1]):
        session = model.sessions[row]
        key = subkey(subkey(episode_key(copy), _REPLAY), session.identity)
        report.arrival_rate += min(max(level - session.layer, 0.0), 1.0) / rules.slot_hours
        needed_level = session.layer + uniform(key)
        if needed_level < level:
            count = _insert(drivers, count, count, slot.start + session.hours_into_slot, key, source.station, row)
        elif needed_level < rules.growth and uniform(subkey(key, RETURN)) < rules.return_share:
            report.deferred += 1
    return count


@inlined
def _count_deferred(model: Model, slot: Slot, source: Source, rate: float) -> None:
    """Count the potential drivers of `_add_random` whom the price keeps away, and who will come back later."""
    demand = model.slots[slot.row][source.station]
    time, number = slot.start, 0
    while True:
        key = subkey(source.key, number)
        time += exponential(key) / (demand.ceiling * source.day_factor)
        if time >= slot.end:
            return
        priced_away = rate <= second_uniform(key) * demand.ceiling < demand.reference_rate
        if priced_away and uniform(subkey(key, RETURN)) < model.rules[0].return_share:
            source.report.deferred += 1
        number += 1


@inlined
def _add_returning(
    model: Model, state: State, slot: Slot, source: Source, price_effect: float, drivers: Records, count: int
) -> int:
    """Add the drivers who come back. The more demand the posted prices allow, the sooner they do."""
    rules, away = model.rules[0], state.queues[source.station].deferred
    chance = -math.expm1(-price_effect * rules.slot_hours / rules.return_hours)
    source.report.arrival_rate += chance * away / rules.slot_hours
    for number in range(away):
        key = subkey(subkey(source.key, _RETURNING), number)
        if uniform(key) < chance:
            time = slot.start + second_uniform(key) * rules.slot_hours
            count = _insert(drivers, source.first, count, time, key, source.station, NO_SESSION)
            source.report.returned += 1
    return count
