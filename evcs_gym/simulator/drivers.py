"""The drivers who come in a slot: new ones, those of a replayed log, and those who return after a high price."""

import math

from evcs_gym.simulator.compiling import compiled, inlined, part
from evcs_gym.simulator.randomness import RETURN, Key, branch, exponential, lognormal, second_uniform, uniform
from evcs_gym.simulator.records import NO_SESSION, Model, Record, Records, Slot, State

# What an episode's key is branched for. Slot n uses n, and a slot of the warm-up, whose n is negative, n + _WARM_UP.
_DAYS, _ELASTICITY, _REPLAY, _WARM_UP = -1, -2, -3, -8
# What a day's key is branched for, besides each station's number.
_LOGNORMAL, _LEVEL = -1, -2


@inlined
def episode_key(copy: Record) -> Key:
    return branch(branch(copy.seed, 0), copy.episode)


@inlined
def price_response(rules: Record, copy: Record) -> float:
    """The factor on every response to prices in the copy's episode."""
    lot = uniform(branch(episode_key(copy), _ELASTICITY))
    return rules.least_response + lot * (rules.most_response - rules.least_response)


@inlined
def draw(model: Model, state: State, slot: Slot, reports: Records, drivers: Records) -> int:
    """Put the slot's arrivals into `drivers`, station after station in time order, and return how many there are.

    A count of `len(drivers)` or more means that the buffer was too short.
    """
    rules, copy = model.rules[0], state.copies[0]
    episode = episode_key(copy)
    today = branch(branch(episode, _DAYS), math.floor(copy.slot * rules.slot_hours / 24 + 1e-9))
    slot_key = branch(episode, copy.slot if copy.slot >= 0 else copy.slot + _WARM_UP)
    everywhere, count = _network_factor(model, today), 0
    for i in range(len(reports)):
        first, rate, stream = count, reports[i].arrival_rate, branch(slot_key, i)
        if rules.replayed_slots > 0:
            count = _replayed(model, state, slot, i, reports[i], drivers, count)
        else:
            factor = everywhere * (lognormal(branch(today, i), rules.station_sigma) if rules.station_sigma > 0 else 1.0)
            reports[i].arrival_rate *= factor
            ceiling = _ceiling(model.slots[slot.row, i].ceiling, rate)
            if rate > 0:
                count = _poisson(slot, i, stream, 1 / (ceiling * factor), rate / ceiling, drivers, count)
            if rules.return_share > 0 and ceiling * factor > 0:
                _defer(model, slot, i, stream, rate, factor, reports[i])
        if rules.return_share > 0:
            count = _returning(model, state, slot, i, branch(stream, -1), rate, reports[i], drivers, first, count)
        state.queues[i].end_arrival = count
    return count


@compiled
def _network_factor(model: Model, today: Key) -> float:
    rules = model.rules[0]
    factor = lognormal(branch(today, _LOGNORMAL), rules.daily_sigma) if rules.daily_sigma > 0 else 1.0
    if rules.levels > 0:
        factor *= model.samples[rules.first_level + int(uniform(branch(today, _LEVEL)) * rules.levels)]
    return factor


@inlined
def _ceiling(ceiling: float, rate: float) -> float:
    """The highest rate that any prices can cause. Only a user's demand function goes above the model's."""
    ceiling = ceiling if ceiling > 0 else rate
    while ceiling * (1 + 1e-9) < rate:
        ceiling *= 2
    return ceiling


@inlined
def _poisson(slot: Slot, i: int, stream: Key, gap: float, willing: float, drivers: Records, count: int) -> int:
    """Potential drivers come `gap` hours apart on average, each with a uniform lot. Those below `willing` arrive."""
    time, k, last = slot.start, 0, len(drivers) - 1
    while True:
        key = branch(stream, k)
        time += gap * exponential(key)
        if time >= slot.end:
            return count
        _fill(drivers[min(count, last)], time, key, i, NO_SESSION)  # overwritten if unwilling, which avoids a branch
        count += second_uniform(key) < willing
        k += 1


@inlined
def _fill(driver: Record, time: float, key: Key, station: int, session: int) -> None:
    driver.time, driver.key, driver.station, driver.moves, driver.session = time, key, station, 0, session


@part("operations")
def _defer(model: Model, slot: Slot, i: int, stream: Key, rate: float, factor: float, report: Record) -> None:
    """Count the potential drivers of `_poisson` who would have come at the reference price and will come back."""
    demand = model.slots[slot.row, i]
    ceiling, time, k = _ceiling(demand.ceiling, rate), slot.start, 0
    while rate < demand.reference_rate:
        key = branch(stream, k)
        time += exponential(key) / (ceiling * factor)
        if time >= slot.end:
            return
        if rate <= second_uniform(key) * ceiling < demand.reference_rate:
            report.deferred += uniform(branch(key, RETURN)) < model.rules[0].return_share
        k += 1


def _none_replayed(model: Model, state: State, slot: Slot, i: int, report: Record, drivers: Records, count: int) -> int:
    return count


@part("operations", otherwise=_none_replayed)
def _replayed(model: Model, state: State, slot: Slot, i: int, report: Record, drivers: Records, count: int) -> int:
    """Add the logged sessions of the slot. One of layer k comes if k + a uniform lot is below the level of demand."""
    rules, copy = model.rules[0], state.copies[0]
    reference = model.slots[slot.row, i].reference_rate
    level = rules.growth * (report.arrival_rate / reference if reference > 0 else 1.0)
    first_slot = copy.episode % (rules.replayed_slots // rules.horizon_slots) * rules.horizon_slots
    cell = (rules.warm_up_slots + first_slot + copy.slot) * len(model.stations) + i
    stream, expected = branch(episode_key(copy), _REPLAY), 0.0
    for row in range(model.replayed[cell], model.replayed[cell + 1]):
        session = model.sessions[row]
        key = branch(stream, session.identity)
        expected += min(max(level - session.layer, 0.0), 1.0)
        if session.layer + uniform(key) < level:
            _fill(drivers[min(count, len(drivers) - 1)], slot.start + session.hours_into_slot, key, i, row)
            count += 1
        elif session.layer + uniform(key) < rules.growth:
            report.deferred += uniform(branch(key, RETURN)) < rules.return_share
    report.arrival_rate = expected / rules.slot_hours
    return count


def _none_returning(
    model: Model,
    state: State,
    slot: Slot,
    i: int,
    stream: Key,
    rate: float,
    report: Record,
    drivers: Records,
    first: int,
    count: int,
) -> int:
    return count


@part("operations", otherwise=_none_returning)
def _returning(
    model: Model,
    state: State,
    slot: Slot,
    i: int,
    stream: Key,
    rate: float,
    report: Record,
    drivers: Records,
    first: int,
    count: int,
) -> int:
    """Merge those who come back into the station's `drivers[first:count]`. Their pace follows the demand curve."""
    rules, reference = model.rules[0], model.slots[slot.row, i].reference_rate
    chance = -math.expm1(-rate / reference * rules.slot_hours / rules.return_hours) if reference > 0 else 0.0
    report.arrival_rate += chance * state.queues[i].deferred / rules.slot_hours
    for k in range(state.queues[i].deferred):
        key = branch(stream, k)
        if uniform(key) >= chance:
            continue
        time, place = slot.start + second_uniform(key) * rules.slot_hours, count
        if count < len(drivers):
            while place > first and drivers[place - 1].time > time:
                drivers[place] = drivers[place - 1]
                place -= 1
            _fill(drivers[place], time, key, i, NO_SESSION)
        report.returned += 1
        count += 1
    return count
