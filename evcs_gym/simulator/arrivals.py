"""Bringing a slot's drivers to the stations: each station alone, or all in time order if the blocked drive on."""

from evcs_gym.simulator import heap, in_order, prefetch, queue, sessions, timetable
from evcs_gym.simulator.compiling import inlined, part
from evcs_gym.simulator.queue import site_at
from evcs_gym.simulator.randomness import ROUTE, branch, uniform
from evcs_gym.simulator.records import NEAREST, REDIRECTED, TRANSFER, Model, Record, Records, Scratch, Site, Slot, State


def _serve_apart(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    """Serve one station after another. Nobody drives on, so they do not affect each other."""
    first, drivers = 0, scratch.drivers
    for i in range(len(reports)):
        site = site_at(model, state, reports, i)
        _open(model, state, slot, site)
        for k in range(first, site.queue.end_arrival):
            _arrive(model, state, slot, site, drivers[k])
        _close(model, state, slot, site)
        first = site.queue.end_arrival


@part("overflow", otherwise=_serve_apart)
def serve(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    """Serve the new drivers and those on the road in time order."""
    for i in range(len(reports)):
        _open(model, state, slot, site_at(model, state, reports, i))
    for window in range(timetable.open_slot(state, scratch, slot, count)):
        due = timetable.open_window(state, scratch, window)
        if len(reports) >= prefetch.WORTHWHILE_STATIONS:
            prefetch.stations_of(model, state, reports, scratch.due[:due])
        _serve_window(model, state, slot, reports, scratch, due)
    timetable.close_slot(state, scratch)
    for i in range(len(reports)):
        _close(model, state, slot, site_at(model, state, reports, i))


@inlined
def _serve_window(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    table, due, soon, k = scratch.timetable[0], scratch.due, scratch.drivers, 0
    while k < count or table.soon > 0:
        if table.soon > 0 and (k == count or soon[0].time < due[k].time):
            k -= 1  # the place of a driver already served
            due[k] = soon[0]
            heap.pop(soon, table.soon)
            table.soon -= 1
        driver = due[k]
        k += 1
        site, moved = site_at(model, state, reports, driver.station), driver.moves > 0
        site.queue.travelling -= moved
        site.report.redirected_in += moved
        if not _arrive(model, state, slot, site, driver):
            _drive_on(model, state, slot, reports, scratch, driver)


# Each of the next functions is that of the event loop which the model uses.
_open_queue = part("in_order", otherwise=queue.open_slot)(in_order.open_slot)
_arrive = part("in_order", otherwise=queue.arrive)(in_order.arrive)
_close = part("in_order", otherwise=queue.close_slot)(in_order.close_slot)
_has_room_at = part("in_order", otherwise=queue.has_room_at)(in_order.has_room_at)


@inlined
def _open(model: Model, state: State, slot: Slot, site: Site) -> None:
    sessions.open_slot(model, state, slot, site)
    _open_queue(model, state, slot, site)


@inlined
def _drive_on(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, driver: Record) -> None:
    chosen = _choose_route(model, state, slot, reports, driver) if driver.moves < model.rules[0].max_moves else -1
    if chosen < 0:
        return
    copy, route = state.copies[0], model.routes[chosen]
    state.queues[route.station].travelling += 1
    reports[driver.station].redirected_out += 1
    driver.time, driver.station, driver.moves = driver.time + route.hours, route.station, driver.moves + 1
    timetable.set_off(state, scratch, slot, driver)
    if len(state.visits) > 0:
        state.visits[copy.visits - 1].outcome = REDIRECTED


@inlined
def _choose_route(model: Model, state: State, slot: Slot, reports: Records, driver: Record) -> int:
    """Zhang et al. (9), Wu et al. 4.5.2 or Abdalrahman (3.1). Returns −1 if the driver leaves."""
    rule, station = model.rules[0].overflow_rule, model.stations[driver.station]
    lot = uniform(branch(driver.key, ROUTE + driver.moves))
    for r in range(station.first_route, station.end_route):
        if rule == NEAREST:
            if _has_room_at(model, state, slot, site_at(model, state, reports, model.routes[r].station), driver.time):
                return r
        elif lot < (model.transfers[slot.row, r] if rule == TRANSFER else model.routes[r].cumulative):
            return r
    return -1
