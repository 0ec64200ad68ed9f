"""The general event loop of one station.

Stations affect each other only through arrivals, so a station is brought up to date (`_advance`) only when a driver
arrives or looks whether it has room. Hours of charging and waiting are credited up to the slot's end when they begin,
and the unused part is taken back when they end.

`arrivals.py` compiles the functions that have no decorator, or their twins in `in_order.py`.
"""

import math

import numpy as np

from evcs_gym.simulator.kernel import sessions, tournament
from evcs_gym.simulator.kernel.compiling import compiled, inlined, pasted
from evcs_gym.simulator.kernel.service import patience_hours
from evcs_gym.simulator.kernel.sessions import Order
from evcs_gym.simulator.records import (
    ABANDONED,
    BLOCKED,
    NO_SESSION,
    PRESENT,
    SERVED,
    Model,
    Record,
    Records,
    Slot,
    State,
    StationRecords,
    int64,
)

_NOT_LOGGED = -1  # in place of a row of `state.visits`


@pasted
def records_of(model: Model, state: State, reports: Records, i: int) -> StationRecords:
    return StationRecords(model.stations[i], state.queues[i], reports[i], int64(i))


@pasted
def place_in_line(state: State, here: StationRecords, position: int) -> Record:
    """Return the place of the driver who has `position` others ahead. The line is a ring that begins at `head`."""
    length, k = here.station.line_length, here.queue.head + position
    return state.waiting[here.station.first_place + (k if k < length else k - length)]


@inlined
def empty(model: Model, state: State, here: StationRecords) -> None:
    """Put the station as it is when an episode starts."""
    station, queue = here.station, here.queue
    queue.charging = queue.waiting = queue.head = queue.travelling = queue.deferred = 0
    queue.last_price = station.reference_price
    queue.sold_kwh = 0.0
    queue.stored_kwh = station.battery_initial_kwh
    queue.working = station.chargers
    queue.room = station.chargers + station.waiting_places
    queue.next_deadline = math.inf
    tournament.clear(state.ends, station)
    for b in range(station.first_bank, station.end_bank):
        bank, use = model.banks[b], state.banks[b]
        use.busy = 0
        use.working = bank.end_charger - bank.first_charger
        use.first_idle = bank.first_charger
        for number in range(bank.first_charger, bank.end_charger):
            charger = state.chargers[station.first_charger + number]
            charger.end = math.inf
            charger.bank = b
            charger.next_idle = number + 1


def open_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Credit those present with the new slot's hours, then apply its power cap."""
    hours = slot.end - slot.start
    here.report.wait_hours = here.queue.waiting * hours
    for b in range(here.station.first_bank, here.station.end_bank):
        state.banks[b].hours = state.banks[b].busy * hours
    if model.rules[0].capped:
        _apply_cap(model, state, slot, here)


def arrive(model: Model, state: State, slot: Slot, here: StationRecords, driver: Record) -> bool:
    """Admit the driver or turn the driver away, and return whether there was room."""
    station, queue, report = here.station, here.queue, here.report
    now = driver.time
    _advance(model, state, slot, here, now)
    report.arrivals += 1
    visit = _log_arrival(state, driver, report.price)
    if not _has_room(queue):
        report.blocked += 1
        if visit != _NOT_LOGGED:
            state.visits[visit].outcome = BLOCKED
        return False
    order = sessions.draw_order(model, station, driver, report.price)
    if queue.charging < queue.working:
        _start(model, state, slot, here, now, order, visit)
        return True
    place = place_in_line(state, here, queue.waiting)
    place.kwh, place.session, place.price = order
    place.visit = visit
    place.deadline = math.inf
    if station.patience_hours > 0:
        place.deadline = now + patience_hours(station, driver.key)
        queue.next_deadline = min(queue.next_deadline, place.deadline)
    queue.waiting += 1
    report.delayed += 1
    report.wait_hours += slot.end - now
    return True


def close_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Let everyone leave who finishes or gives up by the end of the slot."""
    _advance(model, state, slot, here, slot.end)


def has_room_at(model: Model, state: State, slot: Slot, reports: Records, i: int, now: float) -> bool:
    """Return whether station `i` has room for another vehicle at the time `now`."""
    here = records_of(model, state, reports, i)
    if not _has_room(here.queue):
        _advance(model, state, slot, here, now)
    return _has_room(here.queue)


@inlined
def _has_room(queue: Record) -> bool:
    return queue.charging + queue.waiting < queue.room


@inlined
def _advance(model: Model, state: State, slot: Slot, here: StationRecords, now: float) -> None:
    """Let everyone leave who finishes or gives up by `now`."""
    station, queue = here.station, here.queue
    while True:
        number = tournament.earliest(state.ends, station)
        charger = state.chargers[station.first_charger + number]
        end = charger.end
        if end > now:
            break
        _log_departure(state, charger.visit, end, SERVED)
        _stop(state, slot, here, number, end)
        here.report.completed += 1
        if queue.next_deadline < end:
            _drop_impatient(state, slot, here, end)
        if queue.waiting > 0:
            _call_next(model, state, slot, here, end)
    if queue.next_deadline <= now:
        _drop_impatient(state, slot, here, now)


@compiled
def _apply_cap(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Let only the chargers work that fit under the cap. The station has that much less room (Zhang et al. 5)."""
    station, queue = here.station, here.queue
    queue.working = 0
    for b in range(station.first_bank, station.end_bank):
        use = state.banks[b]
        use.working = model.working[slot.row][b]
        queue.working += use.working
        while use.busy > use.working:
            _pause(model, state, slot, here, b)
    queue.room = queue.working + station.waiting_places
    while queue.waiting > 0 and queue.charging < queue.working:
        _call_next(model, state, slot, here, slot.start)


@inlined
def _pause(model: Model, state: State, slot: Slot, here: StationRecords, b: int) -> None:
    """Stop the last busy charger of bank `b`. Its driver goes to the front of the line for the rest of the energy."""
    station, queue, report = here.station, here.queue, here.report
    bank = model.banks[b]
    number = bank.end_charger - 1
    while state.chargers[station.first_charger + number].end == math.inf:
        number -= 1
    charger = state.chargers[station.first_charger + number]
    queue.head = queue.head - 1 if queue.head > 0 else station.line_length - 1
    queue.waiting += 1
    place = place_in_line(state, here, 0)
    place.kwh = max(charger.end - slot.start, 0.0) * bank.power_kw
    place.session = NO_SESSION
    place.price = charger.price
    place.visit = charger.visit
    place.deadline = math.inf
    report.revenue -= sessions.bill(bank, charger.price, min(charger.end, slot.horizon) - slot.start)
    report.wait_hours += slot.end - slot.start
    _stop(state, slot, here, number, slot.start)


@inlined
def _stop(state: State, slot: Slot, here: StationRecords, number: int, now: float) -> None:
    """Free charger `number`."""
    charger = state.chargers[here.station.first_charger + number]
    use = state.banks[charger.bank]
    charger.end = math.inf
    charger.next_idle, use.first_idle = use.first_idle, number
    tournament.update(state.ends, here.station, number, math.inf)
    here.queue.charging -= 1
    use.busy -= 1
    use.hours -= slot.end - now


@inlined
def _start(model: Model, state: State, slot: Slot, here: StationRecords, now: float, order: Order, visit: int) -> None:
    """Put a driver on the fastest free charger."""
    station = here.station
    b = int64(station.first_bank)
    while state.banks[b].busy >= state.banks[b].working:
        b += 1
    use = state.banks[b]
    number = int64(use.first_idle)
    end = sessions.begin(model, state, slot, here, b, number, now, order)
    charger = state.chargers[station.first_charger + number]
    charger.start, charger.end = now, end
    charger.price = order.price
    charger.visit = visit
    use.first_idle = charger.next_idle
    tournament.update(state.ends, station, number, end)
    here.queue.charging += 1
    use.busy += 1
    use.hours += slot.end - now
    if visit != _NOT_LOGGED and math.isnan(state.visits[visit].start):  # a paused session keeps its first start
        row = state.visits[visit]
        drawing_until = state.draws[station.first_charger + number].until if station.has_stays else end
        row.start = now
        row.energy_kwh = order.kwh
        row.charging_hours = drawing_until - now


@compiled
def _call_next(model: Model, state: State, slot: Slot, here: StationRecords, now: float) -> None:
    """Start the first driver in line."""
    queue = here.queue
    first = place_in_line(state, here, 0)
    queue.head = queue.head + 1 if queue.head + 1 < here.station.line_length else 0
    queue.waiting -= 1
    here.report.wait_hours -= slot.end - now
    _start(model, state, slot, here, now, sessions.order_of(first), int64(first.visit))


@compiled
def _drop_impatient(state: State, slot: Slot, here: StationRecords, now: float) -> None:
    """Take those out of the line whose patience has run out by `now`, and move the others up."""
    queue, report = here.queue, here.report
    queue.next_deadline = math.inf
    kept = 0
    for position in range(queue.waiting):
        place = place_in_line(state, here, position)
        if place.deadline <= now:
            report.abandoned += 1
            report.wait_hours -= slot.end - place.deadline
            _log_departure(state, place.visit, place.deadline, ABANDONED)
        else:
            queue.next_deadline = min(queue.next_deadline, place.deadline)
            moved = place_in_line(state, here, kept)
            moved.kwh, moved.session, moved.price = sessions.order_of(place)
            moved.deadline, moved.visit = place.deadline, place.visit
            kept += 1
    queue.waiting = kept


@inlined
def _log_arrival(state: State, driver: Record, price: float) -> int:
    """Open a row of the log and return its number, or `_NOT_LOGGED` if no log is kept."""
    if len(state.visits) == 0:
        return _NOT_LOGGED
    copy = state.copies[0]
    row = state.visits[copy.visits]
    row.arrival = driver.time
    row.start = row.end = np.nan
    row.energy_kwh = row.charging_hours = 0.0
    row.price = price
    row.driver, row.station, row.moves = driver.key, driver.station, driver.moves
    row.outcome = PRESENT
    copy.visits += 1
    return copy.visits - 1


@inlined
def _log_departure(state: State, visit: int, now: float, outcome: int) -> None:
    if visit != _NOT_LOGGED:
        state.visits[visit].end = now
        state.visits[visit].outcome = outcome
