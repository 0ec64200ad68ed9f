"""The drivers who come in a slot: at random, regularly, from a replayed log, or returning after a high price."""

import math
from typing import NamedTuple

from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.kernel.randomness import RETURN, Key, exponential, lognormal, second_uniform, subkey, uniform
from evcs_gym.simulator.records import NO_SESSION, Model, Record, Records, Slot, State

# What an episode's key is branched for. Slot n uses n, and a slot of the warm-up, whose n is negative, n + _WARM_UP.
_DAYS, _ELASTICITY, _REPLAY, _REGULARS, _WARM_UP = -1, -2, -3, -5, -8
# What a day's key has subkeys for, besides each station's number.
_LOGNORMAL, _LEVEL = -1, -2
# What a station's key of a slot has subkeys for, besides each potential driver's number and `_REGULARS`.
_RETURNING = -1


class Source(NamedTuple):
    """One station's demand in one slot."""

    station: int
    key: Key
    factor: float  # of the day
    report: Record


@inlined
def episode_key(copy: Record) -> Key:
    return subkey(subkey(copy.seed, 0), copy.episode)


@inlined
def price_response(rules: Record, copy: Record) -> float:
    """The factor on every response to prices in the copy's episode."""
    chance = uniform(subkey(episode_key(copy), _ELASTICITY))
    return rules.least_response + chance * (rules.most_response - rules.least_response)


@inlined
def draw(model: Model, state: State, slot: Slot, reports: Records, drivers: Records) -> int:
    """Put the slot's arrivals into `drivers`, station after station in time order, and return how many there are.

    A count of `len(drivers)` or more means that the buffer was too short.
    """
    rules, copy = model.rules[0], state.copies[0]
    episode = episode_key(copy)
    today = subkey(subkey(episode, _DAYS), math.floor(copy.slot * rules.slot_hours / 24 + 1e-9))
    slot_key = subkey(episode, copy.slot if copy.slot >= 0 else copy.slot + _WARM_UP)
    everywhere, count = _network_factor(model, today), 0
    for i in range(len(reports)):
        factor = everywhere * _lognormal_factor(model, subkey(today, i), rules.station_sigma)
        count = _at_station(model, state, slot, Source(i, subkey(slot_key, i), factor, reports[i]), drivers, count)
        state.queues[i].end_arrival = count
    return count


def _only_random(model: Model, state: State, slot: Slot, source: Source, drivers: Records, count: int) -> int:
    return _random(model, slot, source, source.report.arrival_rate, drivers, count)


@part("extras", otherwise=_only_random)
def _at_station(model: Model, state: State, slot: Slot, source: Source, drivers: Records, count: int) -> int:
    """Add one station's drivers of every kind, and set the report's `arrival_rate` to their mean."""
    rules, first, rate = model.rules[0], count, source.report.arrival_rate
    reference = model.slots[slot.row][source.station].reference_rate
    level = rate / reference if reference > 0 else 1.0
    if rules.replayed_slots > 0:
        count = _replayed(model, state, slot, source, rules.growth * level, drivers, count)
    else:
        # A high price or a quiet day keeps regular drivers away too. Those whom the opposite adds come at random.
        today = level * source.factor
        regular_rate = model.stations[source.station].regular_share * rate / max(today, 1.0)
        count = _random(model, slot, source, rate - regular_rate, drivers, count)
        if regular_rate > 0 and reference > 0:
            source.report.arrival_rate += regular_rate * source.factor
            count = _regular(model, state, slot, source, today, drivers, first, count)
        if rules.return_share > 0 and level < 1 and source.factor > 0:
            _defer(model, slot, source, rate)
    if rules.return_share > 0 and reference > 0:
        count = _returning(model, state, slot, source, level, drivers, first, count)
    return count


@part("extras", otherwise=lambda model, key, sigma: 1.0)
def _lognormal_factor(model: Model, key: Key, sigma: float) -> float:
    return lognormal(key, sigma) if sigma > 0 else 1.0


@part("extras", otherwise=lambda model, today: 1.0)
def _network_factor(model: Model, today: Key) -> float:
    rules = model.rules[0]
    factor = _lognormal_factor(model, subkey(today, _LOGNORMAL), rules.daily_sigma)
    if rules.levels > 0:
        factor *= model.samples[rules.first_level + int(uniform(subkey(today, _LEVEL)) * rules.levels)]
    return factor


@inlined
def _random(model: Model, slot: Slot, source: Source, rate: float, drivers: Records, count: int) -> int:
    """Poisson arrivals at `rate` times the day's factor.

    Potential drivers come at the highest rate that any prices can cause, each with a uniform willingness, and those
    willing at the posted prices arrive.
    """
    source.report.arrival_rate = rate * source.factor
    if rate * source.factor <= 0:
        return count
    ceiling = model.slots[slot.row][source.station].ceiling
    ceiling = ceiling if ceiling > 0 else rate
    while ceiling * (1 + 1e-9) < rate:  # only a user's demand function goes above it
        ceiling *= 2
    willing, gap, time, k, last = rate / ceiling, 1 / (ceiling * source.factor), slot.start, 0, len(drivers) - 1
    while True:
        key = subkey(source.key, k)
        time += gap * exponential(key)
        if time >= slot.end:
            return count
        driver = drivers[min(count, last)]  # overwritten by the next if unwilling, which avoids a branch
        driver.time, driver.key, driver.station, driver.moves, driver.session = time, key, source.station, 0, NO_SESSION
        count += second_uniform(key) < willing
        k += 1


@inlined
def _insert(drivers: Records, first: int, count: int, time: float, key: Key, station: int, session: int) -> int:
    """Add a driver to the station's `drivers[first:count]`, which stay in time order. Returns the new count."""
    if count < len(drivers):
        place = count
        while place > first and drivers[place - 1].time > time:
            drivers[place] = drivers[place - 1]
            place -= 1
        driver = drivers[place]
        driver.time, driver.key, driver.station, driver.moves, driver.session = time, key, station, 0, session
    return count + 1


@inlined
def _regular(
    model: Model, state: State, slot: Slot, source: Source, level: float, drivers: Records, first: int, count: int
) -> int:
    """A regular driver comes each time that their expected number so far passes a whole number, from a random start.

    That keeps the profile of the day, and takes the chance out of how many come. The share `level` of them is willing.
    """
    copy, station, demand = state.copies[0], model.stations[source.station], model.slots[slot.row][source.station]
    before = uniform(subkey(subkey(episode_key(copy), _REGULARS), source.station)) + demand.regulars_before
    before += copy.slot // len(model.slots) * station.regulars_per_cycle
    per_hour, k = station.regular_share * demand.reference_rate, 0
    while True:
        time, key = slot.start + (math.ceil(before) + k - before) / per_hour, subkey(subkey(source.key, _REGULARS), k)
        if time >= slot.end:
            return count
        if uniform(key) < level:
            count = _insert(drivers, first, count, time, key, source.station, NO_SESSION)
        k += 1


@inlined
def _replayed(
    model: Model, state: State, slot: Slot, source: Source, level: float, drivers: Records, count: int
) -> int:
    """Add the logged sessions of the slot. One of layer k comes if k + a uniform chance is below the level of demand."""
    rules, copy, report = model.rules[0], state.copies[0], source.report
    first_slot = copy.episode % (rules.replayed_slots // rules.horizon_slots) * rules.horizon_slots
    cell = (rules.warm_up_slots + first_slot + copy.slot) * len(model.stations) + source.station
    report.arrival_rate = 0.0
    for row in range(model.replayed[cell], model.replayed[cell + 1]):
        session = model.sessions[row]
        key = subkey(subkey(episode_key(copy), _REPLAY), session.identity)
        report.arrival_rate += min(max(level - session.layer, 0.0), 1.0) / rules.slot_hours
        if session.layer + uniform(key) < level:
            count = _insert(drivers, count, count, slot.start + session.hours_into_slot, key, source.station, row)
        elif session.layer + uniform(key) < rules.growth:
            report.deferred += uniform(subkey(key, RETURN)) < rules.return_share
    return count


@inlined
def _defer(model: Model, slot: Slot, source: Source, rate: float) -> None:
    """Count the potential drivers of `_random` who would have come at the reference price, and will come back."""
    demand, time, k = model.slots[slot.row][source.station], slot.start, 0
    while True:
        key = subkey(source.key, k)
        time += exponential(key) / (demand.ceiling * source.factor)
        if time >= slot.end:
            return
        if rate <= second_uniform(key) * demand.ceiling < demand.reference_rate:
            source.report.deferred += uniform(subkey(key, RETURN)) < model.rules[0].return_share
        k += 1


@inlined
def _returning(
    model: Model, state: State, slot: Slot, source: Source, level: float, drivers: Records, first: int, count: int
) -> int:
    """Add those who come back. Their pace is in proportion to the `level` of demand at the posted prices."""
    rules, away = model.rules[0], state.queues[source.station].deferred
    chance = -math.expm1(-level * rules.slot_hours / rules.return_hours)
    source.report.arrival_rate += chance * away / rules.slot_hours
    for k in range(away):
        key = subkey(subkey(source.key, _RETURNING), k)
        if uniform(key) < chance:
            time = slot.start + second_uniform(key) * rules.slot_hours
            count = _insert(drivers, first, count, time, key, source.station, NO_SESSION)
            source.report.returned += 1
    return count
