"""A faster way through the events, for stations where drivers start in the order in which they came.

That holds with one type of charger, no patience and no power cap. A driver's start is then known on arrival: it is when
the first charger is free (Kiefer and Wolfowitz, "On the Theory of Queues with Many Servers"). Departures need no events
of their own, and so no branch to mispredict. The results are those of `queue`, up to the rounding of sums.

Here a free charger keeps the `end` of its last session. The line's ring holds the latest drivers admitted, whether or
not they waited, each with its start as `deadline`: there is room again once the oldest of them has started.
"""

import math

import numpy as np

from evcs_gym.simulator.kernel import sessions, tournament
from evcs_gym.simulator.kernel.compiling import inlined, part, pasted
from evcs_gym.simulator.kernel.events import begin_session, place_in_line
from evcs_gym.simulator.records import Model, Record, Records, Slot, State, StationRecords


@part("in_order")
def empty(model: Model, state: State, here: StationRecords) -> None:
    """Follows `queue.empty`."""
    station, queue = here.station, here.queue
    queue.tail = 0
    for number in range(station.chargers):
        state.chargers[station.first_charger + number].end = 0.0
        tournament.update(state.ends, station.first_node, station.leaves, number, 0.0)
    for k in range(station.line_length):
        state.waiting[station.first_place + k].deadline = 0.0


def open_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Credit those present with the new slot's hours, and start those in line whose turn comes in it."""
    station, queue, report, _ = here
    hours = 0.0
    for number in range(station.chargers):
        hours += min(max(state.chargers[station.first_charger + number].end, slot.start), slot.end) - slot.start
    state.banks[station.first_bank].hours = hours
    for position in range(queue.waiting):
        place, number = place_in_line(state, here, position), tournament.earliest(state.ends, station.first_node)
        free = _charger(state, here, number).end
        report.wait_hours += min(free, slot.end) - slot.start
        if free <= slot.end:
            _start(model, state, slot, here, number, free, (place.kwh, np.int64(place.session)), place.price)
            place.deadline = free
            queue.waiting -= 1
    _note_room(state, here)


def arrive(model: Model, state: State, slot: Slot, here: StationRecords, driver: Record) -> bool:
    """Admit the driver or turn the driver away. Returns whether there was room."""
    station, queue, report, _ = here
    now = driver.time
    report.arrivals += 1
    if now < state.full_until[here.index]:
        report.blocked += 1
        return False
    wanted, number = sessions.choose(model, station, driver), tournament.earliest(state.ends, station.first_node)
    start = max(_charger(state, here, number).end, now)
    report.delayed += start > now
    report.wait_hours += min(start, slot.end) - now
    if start <= slot.end:
        _start(model, state, slot, here, number, start, wanted, report.price)
    else:
        start = math.inf
        queue.waiting += 1
    if station.line_length > 0:
        place = state.waiting[station.first_place + queue.tail]
        place.kwh, place.session = wanted
        place.price, place.deadline = report.price, start
        queue.tail = (queue.tail + 1) * (queue.tail + 1 < station.line_length)
    _note_room(state, here)
    return True


def close_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Count those who have left. Until now `charging` has counted them too."""
    station, queue, report, _ = here
    busy = 0
    for number in range(station.chargers):
        busy += state.chargers[station.first_charger + number].end > slot.end
    report.completed, queue.charging = queue.charging - busy, busy
    queue.head = queue.tail - queue.waiting + station.line_length * (queue.tail < queue.waiting)


def has_room_at(model: Model, state: State, slot: Slot, reports: Records, i: int, now: float) -> bool:
    """Return whether station `i` has room for another vehicle at the time `now`."""
    return state.full_until[i] <= now


@pasted
def _charger(state: State, here: StationRecords, number: int) -> Record:
    return state.chargers[here.station.first_charger + number]


@inlined
def _start(
    model: Model, state: State, slot: Slot, here: StationRecords, number: int, now: float, wanted: tuple, price: float
) -> None:
    station, queue = here.station, here.queue
    end = begin_session(model, state, slot, here, station.first_bank, number, now, wanted, price)
    charger = _charger(state, here, number)
    charger.start, charger.end = now, end
    tournament.update(state.ends, station.first_node, station.leaves, number, end)
    queue.charging += 1
    state.banks[station.first_bank].hours += min(end, slot.end) - now


@inlined
def _note_room(state: State, here: StationRecords) -> None:
    station, queue = here.station, here.queue
    if station.line_length > 0:
        state.full_until[here.index] = state.waiting[station.first_place + queue.tail].deadline
    else:
        state.full_until[here.index] = _charger(state, here, tournament.earliest(state.ends, station.first_node)).end
