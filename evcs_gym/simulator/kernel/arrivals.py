"""Bringing a slot's drivers to the stations: each station alone, or all in time order if blocked drivers drive on."""

from evcs_gym.simulator.kernel import events, heap, in_order, prefetch, sessions, time_order
from evcs_gym.simulator.kernel.compiling import inlined, part, pasted
from evcs_gym.simulator.kernel.events import records_of
from evcs_gym.simulator.kernel.intrinsics import local_copy
from evcs_gym.simulator.kernel.randomness import ROUTE, subkey, uniform
from evcs_gym.simulator.records import (
    NEAREST,
    REDIRECTED,
    TRANSFER,
    Model,
    Record,
    Records,
    Scratch,
    Slot,
    State,
    StationRecords,
)

_NO_ROUTE = -1

# Each of these is the function of the event loop that the model uses.
_open_slot = part("in_order", otherwise=events.open_slot)(in_order.open_slot)
_arrive = part("in_order", otherwise=events.arrive)(in_order.arrive)
_close_slot = part("in_order", otherwise=events.close_slot)(in_order.close_slot)
_has_room_at = part("in_order", otherwise=events.has_room_at)(in_order.has_room_at)


def _serve_apart(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    """Serve one station after another. Nobody drives on, so the stations do not affect each other."""
    first = 0
    for i in range(len(reports)):
        here = StationRecords(local_copy(model.stations[i]), state.queues[i], reports[i], i)
        sessions.open_slot(model, state, slot, here)
        _open_slot(model, state, slot, here)
        for k in range(first, here.queue.end_arrival):
            _arrive(model, state, slot, here, scratch.drivers[k])
        _close_slot(model, state, slot, here)
        first = here.queue.end_arrival


@part("overflow", otherwise=_serve_apart)
def serve(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    """Serve the `count` new drivers and those on the road, in time order."""
    for i in range(len(reports)):
        here = records_of(model, state, reports, i)
        sessions.open_slot(model, state, slot, here)
        _open_slot(model, state, slot, here)
    for window in range(time_order.open_slot(state, scratch, slot, count)):
        due = time_order.open_window(scratch, window)
        prefetch.stations_of(model, state, reports, scratch.due, due)
        _serve_window(model, state, slot, reports, scratch, due)
    for i in range(len(reports)):
        _close_slot(model, state, slot, records_of(model, state, reports, i))


@pasted
def _serve_window(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    """Serve the `count` drivers in `scratch.due`, and between them those in the heap who belong to the open window."""
    windows, due, earliest_in_heap = scratch.windows[0], scratch.due, scratch.drivers[0]
    served = 0
    while True:
        if served < count:
            from_heap = windows.in_heap > 0 and earliest_in_heap.time < due[served].time
        elif windows.in_heap > 0 and time_order.window_of(windows, slot, earliest_in_heap.time) <= windows.open:
            from_heap = True
        else:
            break
        if from_heap:
            scratch.spare[0] = earliest_in_heap
            driver = scratch.spare[0]
            heap.pop(scratch.drivers, windows.in_heap)
            windows.in_heap -= 1
        else:
            driver = due[served]
            served += 1
        here, was_sent_on = records_of(model, state, reports, driver.station), driver.moves > 0
        here.queue.travelling -= was_sent_on
        here.report.redirected_in += was_sent_on
        if not _arrive(model, state, slot, here, driver):
            _drive_on(model, state, slot, reports, scratch, driver)


@inlined
def _drive_on(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, driver: Record) -> None:
    """Send a blocked driver to another station, unless the driver gives up."""
    if driver.moves >= model.rules[0].max_moves:
        return
    chosen = _choose_route(model, state, slot, reports, driver)
    if chosen == _NO_ROUTE:
        return
    route = model.routes[chosen]
    state.queues[route.station].travelling += 1
    reports[driver.station].redirected_out += 1
    driver.time += route.hours
    driver.station = route.station
    driver.moves += 1
    time_order.schedule(state, scratch, slot, driver)
    if len(state.visits) > 0:
        state.visits[state.copies[0].visits - 1].outcome = REDIRECTED


@inlined
def _choose_route(model: Model, state: State, slot: Slot, reports: Records, driver: Record) -> int:
    """Return the route that a blocked driver takes, or `_NO_ROUTE`.

    The rule "nearest" is that of Wu et al. (4.5.2), "transfer" that of Zhang et al. (9), and "logit" that of
    Abdalrahman (3.1).
    """
    rule, station = model.rules[0].overflow_rule, model.stations[driver.station]
    if rule == NEAREST:
        for r in range(station.first_route, station.end_route):
            if _has_room_at(model, state, slot, reports, model.routes[r].station, driver.time):
                return r
        return _NO_ROUTE
    chance = uniform(subkey(driver.key, ROUTE + driver.moves))
    for r in range(station.first_route, station.end_route):
        if chance < (model.transfers[slot.row][r] if rule == TRANSFER else model.routes[r].cumulative):
            return r
    return _NO_ROUTE
