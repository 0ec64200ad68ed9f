"""The events at one station.

Stations affect each other only through arrivals, so a station is brought up to date (`advance`) only when someone
arrives or looks. Hours of charging and waiting are credited up to the slot's end when they begin, and the unused part
is taken back when they end.

`arrivals` compiles the functions without a decorator, or their twins in `in_order`.
"""

import math

import numpy as np

from evcs_gym.simulator.kernel import sessions, tournament
from evcs_gym.simulator.kernel.compiling import compiled, inlined, pasted
from evcs_gym.simulator.kernel.service import patience_hours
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
)


@pasted
def records_of(model: Model, state: State, reports: Records, i: int) -> StationRecords:
    return StationRecords(model.stations[i], state.queues[i], reports[i], np.int64(i))


@inlined
def empty(model: Model, state: State, here: StationRecords) -> None:
    """Put the station as it is when an episode starts."""
    station, queue = here.station, here.queue
    queue.charging = queue.waiting = queue.head = queue.travelling = queue.deferred = 0
    queue.last_price, queue.sold_kwh = station.reference_price, 0.0
    queue.working, queue.room = station.chargers, station.chargers + station.waiting_places
    queue.next_deadline, queue.stored_kwh = math.inf, station.battery_initial_kwh
    tournament.clear(state.ends, station.first_node, station.leaves)
    for b in range(station.first_bank, station.end_bank):
        bank, use = model.banks[b], state.banks[b]
        use.busy, use.working, use.idle = 0, bank.end_charger - bank.first_charger, bank.first_charger
        for number in range(bank.first_charger, bank.end_charger):
            charger = state.chargers[station.first_charger + number]
            charger.end, charger.bank, charger.next_idle = math.inf, b, number + 1


@inlined
def _has_room(here: StationRecords) -> bool:
    return here.queue.charging + here.queue.waiting < here.queue.room


def has_room_at(model: Model, state: State, slot: Slot, reports: Records, i: int, now: float) -> bool:
    """Return whether station `i` has room for another vehicle at the time `now`."""
    here = records_of(model, state, reports, i)
    if not _has_room(here):
        advance(model, state, slot, here, now)
    return _has_room(here)


def close_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    advance(model, state, slot, here, slot.end)


def arrive(model: Model, state: State, slot: Slot, here: StationRecords, driver: Record) -> bool:
    """Admit the driver or turn the driver away. Returns whether there was room."""
    advance(model, state, slot, here, driver.time)
    here.report.arrivals += 1
    visit = _log_arrival(state, driver, here.report.price)
    if _has_room(here):
        _admit(model, state, slot, here, driver, visit)
        return True
    here.report.blocked += 1
    if visit >= 0:
        state.visits[visit].outcome = BLOCKED
    return False


@inlined
def _admit(model: Model, state: State, slot: Slot, here: StationRecords, driver: Record, visit: int) -> None:
    """Take in a driver for whom there is room."""
    station, queue, report, _ = here
    now, wanted = driver.time, sessions.choose(model, station, driver)
    if queue.charging < queue.working:
        _start(model, state, slot, here, now, wanted, report.price, visit)
        return
    place = place_in_line(state, here, queue.waiting)
    place.kwh, place.session = wanted
    place.price, place.visit, place.deadline = report.price, visit, math.inf
    if station.patience_hours > 0:
        place.deadline = now + patience_hours(station, driver.key)
        queue.next_deadline = min(queue.next_deadline, place.deadline)
    queue.waiting += 1
    report.delayed += 1
    report.wait_hours += slot.end - now


@inlined
def advance(model: Model, state: State, slot: Slot, here: StationRecords, now: float) -> None:
    """Let everyone leave who finishes or gives up by `now`."""
    station, queue, report, _ = here
    while True:
        number = tournament.earliest(state.ends, station.first_node)
        charger = state.chargers[station.first_charger + number]
        end = charger.end
        if end > now:
            break
        if charger.visit >= 0:
            _log_departure(state, charger.visit, end, SERVED)
        _stop(state, slot, here, number, end)
        report.completed += 1
        if queue.next_deadline < end:
            _drop_impatient(state, slot, here, end)
        if queue.waiting > 0:
            _call_next(model, state, slot, here, end)
    if queue.next_deadline <= now:
        _drop_impatient(state, slot, here, now)


def open_slot(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Credit those present with the new slot's hours, then apply its power cap."""
    station, queue, report, _ = here
    hours = slot.end - slot.start
    report.wait_hours = queue.waiting * hours
    for b in range(station.first_bank, station.end_bank):
        state.banks[b].hours = state.banks[b].busy * hours
    if model.rules[0].capped:
        _apply_cap(model, state, slot, here)


@compiled
def _apply_cap(model: Model, state: State, slot: Slot, here: StationRecords) -> None:
    """Zhang et al. (5): only the chargers under the cap work, and the station has that much less room."""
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
    station, queue, report, _ = here
    bank = model.banks[b]
    number = bank.end_charger - 1
    while state.chargers[station.first_charger + number].end == math.inf:
        number -= 1
    charger = state.chargers[station.first_charger + number]
    queue.head = (queue.head or station.line_length) - 1
    queue.waiting += 1
    place = place_in_line(state, here, 0)
    place.kwh = max(charger.end - slot.start, 0.0) * bank.power_kw
    place.price, place.visit, place.deadline, place.session = charger.price, charger.visit, math.inf, NO_SESSION
    report.revenue -= bill(station, bank, charger.price, min(charger.end, slot.horizon) - slot.start)
    report.wait_hours += slot.end - slot.start
    _stop(state, slot, here, number, slot.start)


@inlined
def _stop(state: State, slot: Slot, here: StationRecords, number: int, now: float) -> None:
    station, queue = here.station, here.queue
    charger = state.chargers[station.first_charger + number]
    use = state.banks[charger.bank]
    charger.end, charger.next_idle, use.idle = math.inf, use.idle, number
    tournament.update(state.ends, station.first_node, station.leaves, number, math.inf)
    queue.charging -= 1
    use.busy -= 1
    use.hours -= slot.end - now


@inlined
def _start(
    model: Model, state: State, slot: Slot, here: StationRecords, now: float, wanted: tuple, price: float, visit: int
) -> None:
    """Put a driver on the fastest free charger."""
    station, queue = here.station, here.queue
    b = station.first_bank
    while state.banks[b].busy >= state.banks[b].working:
        b += 1
    use = state.banks[b]
    number = use.idle
    end = begin_session(model, state, slot, here, b, number, now, wanted, price)
    charger = state.chargers[station.first_charger + number]
    charger.start = now
    charger.end, charger.price, charger.visit, use.idle = end, price, visit, charger.next_idle
    tournament.update(state.ends, station.first_node, station.leaves, number, end)
    queue.charging += 1
    use.busy += 1
    use.hours += slot.end - now
    if visit >= 0 and math.isnan(state.visits[visit].start):
        state.visits[visit].start, state.visits[visit].energy_kwh = now, wanted[0]
        drawing_until = state.draws[station.first_charger + number].until if station.has_stays else end
        state.visits[visit].charging_hours = drawing_until - now


@inlined
def begin_session(
    model: Model,
    state: State,
    slot: Slot,
    here: StationRecords,
    b: int,
    number: int,
    now: float,
    wanted: tuple,
    price: float,
) -> float:
    """Bill the part of the session that falls before the horizon, and return when the vehicle leaves."""
    if sessions.has_stay(model, wanted):
        return sessions.plug_in(model, state, slot, here, b, number, now, wanted, price)
    end = now + wanted[0] * model.banks[b].hours_per_kwh
    here.report.revenue += bill(here.station, model.banks[b], price, min(end, slot.horizon) - now)
    return end


@inlined
def bill(station: Record, bank: Record, price: float, hours: float) -> float:
    return price * hours * (bank.power_kw if station.per_kwh else 1.0)


@inlined
def _call_next(model: Model, state: State, slot: Slot, here: StationRecords, now: float) -> None:
    station, queue, report, _ = here
    first = place_in_line(state, here, 0)
    queue.head = queue.head + 1 if queue.head + 1 < station.line_length else 0
    queue.waiting -= 1
    report.wait_hours -= slot.end - now
    _start(model, state, slot, here, now, (first.kwh, np.int64(first.session)), first.price, first.visit)


@pasted
def place_in_line(state: State, here: StationRecords, position: int) -> Record:
    """The line is a ring."""
    length, k = here.station.line_length, here.queue.head + position
    return state.waiting[here.station.first_place + (k if k < length else k - length)]


@inlined
def _drop_impatient(state: State, slot: Slot, here: StationRecords, now: float) -> None:
    queue, report = here.queue, here.report
    kept, queue.next_deadline = 0, math.inf
    for position in range(queue.waiting):
        place = place_in_line(state, here, position)
        if place.deadline <= now:
            report.abandoned += 1
            report.wait_hours -= slot.end - place.deadline
            if place.visit >= 0:
                _log_departure(state, place.visit, place.deadline, ABANDONED)
        else:
            queue.next_deadline = min(queue.next_deadline, place.deadline)
            to = place_in_line(state, here, kept)
            to.kwh, to.price, to.deadline, to.visit = place.kwh, place.price, place.deadline, place.visit
            to.session = place.session
            kept += 1
    queue.waiting = kept


@inlined
def _log_arrival(state: State, driver: Record, price: float) -> int:
    """Open a row of the log and return its number, or −1 if no log is kept."""
    if len(state.visits) == 0:
        return -1
    copy = state.copies[0]
    row = state.visits[copy.visits]
    row.arrival, row.start, row.end, row.energy_kwh, row.price = driver.time, np.nan, np.nan, 0.0, price
    row.charging_hours = 0.0
    row.driver, row.station, row.moves, row.outcome = driver.key, driver.station, driver.moves, PRESENT
    copy.visits += 1
    return copy.visits - 1


@inlined
def _log_departure(state: State, visit: int, now: float, outcome: int) -> None:
    state.visits[visit].end, state.visits[visit].outcome = now, outcome
