"""A faster way through the events, for stations where drivers start in the order in which they came.

That holds with one type of charger, no patience and no power cap. A driver's start is then known on arrival: it is when
the first charger is free (Kiefer and Wolfowitz, "On the Theory of Queues with Many Servers"). Departures need no events
of their own, and so no branch to mispredict. The results are those of `queue`, up to the rounding of sums.

Here a free charger keeps the `end` of its last session. The line's ring holds the latest drivers admitted, whether or
not they waited, each with its start as `deadline`: there is room again once the oldest of them has started.
"""

import math

import numpy as np

from evcs_gym.simulator import sessions, tournament
from evcs_gym.simulator.compiling import expanded, inlined, part
from evcs_gym.simulator.queue import begin_session, place_in_line
from evcs_gym.simulator.records import Model, Record, Site, Slot, State


@part("in_order")
def empty(model: Model, state: State, site: Site) -> None:
    """Follows `queue.empty`."""
    station, queue, _ = site
    queue.tail = 0
    for number in range(station.chargers):
        state.chargers[station.first_charger + number].end = 0.0
        tournament.update(state.ends, station.first_node, station.leaves, number, 0.0)
    for k in range(station.line_length):
        state.waiting[station.first_place + k].deadline = 0.0


def open_slot(model: Model, state: State, slot: Slot, site: Site) -> None:
    """Credit those present with the new slot's hours, and start those in line whose turn comes in it."""
    station, queue, report = site
    hours = 0.0
    for number in range(station.chargers):
        hours += min(max(state.chargers[station.first_charger + number].end, slot.start), slot.end) - slot.start
    state.banks[station.first_bank].hours = hours
    for position in range(queue.waiting):
        place, number = place_in_line(state, site, position), tournament.earliest(state.ends, station.first_node)
        free = _charger(state, site, number).end
        report.wait_hours += min(free, slot.end) - slot.start
        if free <= slot.end:
            _start(model, state, slot, site, number, free, (place.kwh, np.int64(place.session)), place.price)
            place.deadline = free
            queue.waiting -= 1
    _note_room(state, site)


def arrive(model: Model, state: State, slot: Slot, site: Site, driver: Record) -> bool:
    """Admit the driver or turn the driver away. Returns whether there was room."""
    station, queue, report = site
    now = driver.time
    report.arrivals += 1
    if now < queue.full_until:
        report.blocked += 1
        return False
    wanted, number = sessions.choose(model, station, driver), tournament.earliest(state.ends, station.first_node)
    start = max(_charger(state, site, number).end, now)
    report.delayed += start > now
    report.wait_hours += min(start, slot.end) - now
    if start <= slot.end:
        _start(model, state, slot, site, number, start, wanted, report.price)
    else:
        start = math.inf
        queue.waiting += 1
    if station.line_length > 0:
        place = state.waiting[station.first_place + queue.tail]
        place.kwh, place.session = wanted
        place.price, place.deadline = report.price, start
        queue.tail = (queue.tail + 1) * (queue.tail + 1 < station.line_length)
    _note_room(state, site)
    return True


def close_slot(model: Model, state: State, slot: Slot, site: Site) -> None:
    """Count those who have left. Until now `charging` has counted them too."""
    station, queue, report = site
    busy = 0
    for number in range(station.chargers):
        busy += state.chargers[station.first_charger + number].end > slot.end
    report.completed, queue.charging = queue.charging - busy, busy
    queue.head = queue.tail - queue.waiting + station.line_length * (queue.tail < queue.waiting)


def has_room_at(model: Model, state: State, slot: Slot, site: Site, now: float) -> bool:
    return site.queue.full_until <= now


@expanded
def _charger(state: State, site: Site, number: int) -> Record:
    return state.chargers[site.station.first_charger + number]


@inlined
def _start(
    model: Model, state: State, slot: Slot, site: Site, number: int, now: float, wanted: tuple, price: float
) -> None:
    station, queue, _ = site
    end = begin_session(model, state, slot, site, station.first_bank, number, now, wanted, price)
    charger = _charger(state, site, number)
    charger.start, charger.end = now, end
    tournament.update(state.ends, station.first_node, station.leaves, number, end)
    queue.charging += 1
    state.banks[station.first_bank].hours += min(end, slot.end) - now


@inlined
def _note_room(state: State, site: Site) -> None:
    station, queue, _ = site
    if station.line_length > 0:
        queue.full_until = state.waiting[station.first_place + queue.tail].deadline
    else:
        queue.full_until = _charger(state, site, tournament.earliest(state.ends, station.first_node)).end
