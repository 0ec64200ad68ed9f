"""A faster way through the events, for stations where drivers start in the order in which they came.

That holds with one type of charger, no patience and no power cap. A driver's start is then known on arrival: it is when
the first charger is free (Kiefer and Wolfowitz, "On the Theory of Queues with Many Servers"). Departures need no events
of their own, and so no branch to mispredict. The results are those of `events.py`, up to the rounding of sums.

Here a free charger keeps the `end` of its last session. The line's ring holds the latest drivers admitted, whether or
not they waited, each with its start as `deadline`. The station has room again once the oldest of them has started.

`arrivals.py` compiles the functions that have no decorator.
"""

import math

from evcs_gym.simulator.kernel import sessions, tournament
from evcs_gym.simulator.kernel.compiling import inlined, part
from evcs_gym.simulator.kernel.events import place_in_line
from evcs_gym.simulator.kernel.sessions import Order
from evcs_gym.simulator.records import Model, Record, Records, Slot, State, StationRecords


@part("in_order")
def empty(model: Model, state: State, here: StationRecords) -> None:
    """Finish what `events.empty` has begun: make every charger and every waiting place free from time 0."""
    station = here.station
    here.queue.tail = 0
    for number in range(station.chargers):
        state.chargers[station.first_charger + number].end = 0.0
        tournament.update(state.ends, station, number, 0.0)
    for k in range(station.line_length):
        state.waiting[station.first_place + k].deadline = 0.0


def open_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Credit those present with the new slot's hours, and start those in line whose turn comes in it."""
    station, queue = here.station, here.queue
    hours = 0.0
    for number in range(station.chargers):
        hours += min(max(state.chargers[station.first_charger + number].end, slot.start), slot.end) - slot.start
    state.banks[station.first_bank].hours = hours
    for position in range(queue.waiting):
        place = place_in_line(state, here, position)
        number = tournament.earliest(state.ends, station)
        free_at = state.chargers[station.first_charger + number].end
        here.report.wait_hours += min(free_at, slot.end) - slot.start
        if free_at <= slot.end:
            _start(model, state, slot, here, number, free_at, sessions.order_of(place))
            place.deadline = free_at
            queue.waiting -= 1
    _note_when_there_is_room(state, here)


def arrive(model: Model, state: State, slot: Slot, here: StationRecords, driver: Record) -> bool:
    """Admit the driver or turn the driver away, and return whether there was room."""
    station, queue, report = here.station, here.queue, here.report
    now = driver.time
    report.arrivals += 1
    if now < state.full_until[here.number]:
        report.blocked += 1
        return False
    order = sessions.draw_order(model, station, driver, report.price)
    number = tournament.earliest(state.ends, station)
    start = max(state.chargers[station.first_charger + number].end, now)
    report.delayed += start > now
    report.wait_hours += min(start, slot.end) - now
    if start <= slot.end:
        _start(model, state, slot, here, number, start, order)
    else:  # the driver waits into the next slot, whose `open_slot` works out the start
        start = math.inf
        queue.waiting += 1
        place = state.waiting[station.first_place + queue.tail]
        place.kwh, place.session, place.price = order
    if station.line_length > 0:
        state.waiting[station.first_place + queue.tail].deadline = start
        following = queue.tail + 1
        queue.tail = following if following < station.line_length else 0
    _note_when_there_is_room(state, here)
    return True


def close_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Count those who have left during the slot. Until now `charging` has counted them too."""
    station, queue = here.station, here.queue
    busy = 0
    for number in range(station.chargers):
        busy += state.chargers[station.first_charger + number].end > slot.end
    here.report.completed = queue.charging - busy
    queue.charging = busy
    queue.head = queue.tail - queue.waiting
    if queue.head < 0:
        queue.head += station.line_length


def has_room_at(model: Model, state: State, slot: Slot, reports: Records, i: int, now: float) -> bool:
    """Return whether station `i` has room for another vehicle at the time `now`."""
    return state.full_until[i] <= now


@inlined
def _start(model: Model, state: State, slot: Slot, here: StationRecords, number: int, now: float, order: Order) -> None:
    station = here.station
    end = sessions.begin(model, state, slot, here, station.first_bank, number, now, order)
    charger = state.chargers[station.first_charger + number]
    charger.start, charger.end = now, end
    tournament.update(state.ends, station, number, end)
    here.queue.charging += 1
    state.banks[station.first_bank].hours += min(end, slot.end) - now


@inlined
def _note_when_there_is_room(state: State, here: StationRecords) -> None:
    station = here.station
    if station.line_length > 0:
        full_until = state.waiting[station.first_place + here.queue.tail].deadline
    else:
        full_until = state.chargers[station.first_charger + tournament.earliest(state.ends, station)].end
    state.full_until[here.number] = full_until
