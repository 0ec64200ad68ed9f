"""Bringing a slot's drivers to the stations: each station alone, or all in time order if the blocked drive on."""

from evcs_gym.simulator import heap
from evcs_gym.simulator.compiling import compiled, inlined
from evcs_gym.simulator.queue import Site, admit, advance, has_room, log_arrival, site_at
from evcs_gym.simulator.randomness import ROUTE, branch, uniform
from evcs_gym.simulator.records import (
    BLOCKED,
    NEAREST,
    REDIRECTED,
    TRANSFER,
    Model,
    Record,
    Records,
    Scratch,
    Slot,
    State,
)


@inlined
def arrive(model: Model, state: State, slot: Slot, site: Site, driver: Record) -> bool:
    """Admit the driver or turn the driver away. Returns whether there was room."""
    advance(model, state, slot, site, driver.time)
    site.report.arrivals += 1
    visit = log_arrival(state, driver, site.report.price)
    if has_room(site):
        admit(model, state, slot, site, driver.time, driver.key, visit)
        return True
    site.report.blocked += 1
    if visit >= 0:
        state.visits[visit].outcome = BLOCKED
    return False


@inlined
def serve_apart(model: Model, state: State, slot: Slot, reports: Records, drivers: Records) -> None:
    first = 0
    for i in range(len(reports)):
        site = site_at(model, state, reports, i)
        for k in range(first, site.queue.end_arrival):
            arrive(model, state, slot, site, drivers[k])
        first = site.queue.end_arrival


@compiled
def serve_together(model: Model, state: State, slot: Slot, reports: Records, scratch: Scratch, count: int) -> None:
    """Merge the new drivers, in time order, with those on the road."""
    _order_by_time(scratch, count, slot)
    copy, road, k = state.copies[0], state.road, 0
    while True:
        next_new = scratch.ordered[k].time if k < count else slot.end
        if copy.travelling > 0 and road[0].time < next_new:
            scratch.drivers[0] = road[0]
            driver = scratch.drivers[0]
            heap.pop(road, copy.travelling)
            copy.travelling -= 1
            state.queues[driver.station].travelling -= 1
            reports[driver.station].redirected_in += 1
        elif k < count:
            driver = scratch.ordered[k]
            k += 1
        else:
            return
        if not arrive(model, state, slot, site_at(model, state, reports, driver.station), driver):
            _drive_on(model, state, slot, reports, driver)


@inlined
def _order_by_time(scratch: Scratch, count: int, slot: Slot) -> None:
    """Sort into as many buckets as drivers, then by insertion: linear, since arrival times are uniform."""
    drivers, ordered, buckets = scratch
    scale = count / (slot.end - slot.start)
    for b in range(count + 1):
        buckets[b] = 0
    for k in range(count):
        buckets[int((drivers[k].time - slot.start) * scale)] += 1
    for b in range(count):
        buckets[b + 1] += buckets[b]
    for k in range(count):
        b = int((drivers[k].time - slot.start) * scale)
        buckets[b] -= 1
        ordered[buckets[b]] = drivers[k]
    for k in range(1, count):
        if ordered[k].time < ordered[k - 1].time:
            drivers[0], hole = ordered[k], k
            while hole > 0 and drivers[0].time < ordered[hole - 1].time:
                ordered[hole] = ordered[hole - 1]
                hole -= 1
            ordered[hole] = drivers[0]


@inlined
def _drive_on(model: Model, state: State, slot: Slot, reports: Records, driver: Record) -> None:
    chosen = _choose_route(model, state, slot, reports, driver) if driver.moves < model.rules[0].max_moves else -1
    if chosen < 0:
        return
    copy, route = state.copies[0], model.routes[chosen]
    moved = state.road[heap.push(state.road, copy.travelling, driver.time + route.hours)]
    moved.key, moved.station, moved.moves = driver.key, route.station, driver.moves + 1
    copy.travelling += 1
    state.queues[route.station].travelling += 1
    reports[driver.station].redirected_out += 1
    if len(state.visits) > 0:
        state.visits[copy.visits - 1].outcome = REDIRECTED


@inlined
def _choose_route(model: Model, state: State, slot: Slot, reports: Records, driver: Record) -> int:
    """Zhang et al. (9), Wu et al. 4.5.2 or Abdalrahman (3.1). Returns −1 if the driver leaves."""
    rule, station = model.rules[0].overflow_rule, model.stations[driver.station]
    lot = uniform(branch(driver.key, ROUTE + driver.moves))
    for r in range(station.first_route, station.end_route):
        if rule == NEAREST:
            other = site_at(model, state, reports, model.routes[r].station)
            if not has_room(other):
                advance(model, state, slot, other, driver.time)
            if has_room(other):
                return r
        elif lot < (model.transfers[slot.row, r] if rule == TRANSFER else model.routes[r].cumulative):
            return r
    return -1
