"""A slot's new drivers and those on the road, in the order of their arrival.

The slot is cut into windows of a few dozen arrivals, and only the open window is sorted, so the cost of a driver does
not grow with the city. Drivers on the road lie unordered in `state.road[:travelling]` between slots. In a slot each
window lists its own, one more list holds those who arrive after the slot, and a heap holds those who set off and arrive
within the open window.
"""

import numpy as np

from evcs_gym.simulator import heap
from evcs_gym.simulator.compiling import inlined
from evcs_gym.simulator.records import DRIVER, TIMETABLE, WINDOW, Record, Records, Scratch, Slot, State

_ARRIVALS_PER_WINDOW = 24
_NONE, _LAST = -1, 2**63 - 1
_BLOCK = 32  # keys are padded to a multiple of this, which vector loops take whole


def allocate(drivers: int) -> tuple[np.ndarray, ...]:
    """The parts of a Scratch that follow `drivers`."""
    by_window, due = np.zeros((2, drivers), DRIVER)
    windows = np.zeros(2 + drivers // _ARRIVALS_PER_WINDOW, WINDOW)
    return by_window, due, np.zeros(drivers + _BLOCK, np.int64), windows, np.zeros(1, TIMETABLE)


@inlined
def open_slot(state: State, scratch: Scratch, slot: Slot, count: int) -> int:
    """Sort the `count` new drivers and those on the road into windows, and return the number of windows."""
    table, windows, travelling = scratch.timetable[0], scratch.windows, state.copies[0].travelling
    table.windows = 1 + (count + travelling) // _ARRIVALS_PER_WINDOW
    table.per_hour = table.windows / (slot.end - slot.start)
    table.soon, table.used, table.spare = 0, travelling, _NONE
    for window in windows[: table.windows + 1]:
        window.first, window.listed = 0, _NONE
    for driver in scratch.drivers[:count]:
        windows[_window_of(table, slot, driver.time)].first += 1
    for w in range(table.windows):
        windows[w + 1].first += windows[w].first
    for driver in scratch.drivers[:count]:
        window = windows[_window_of(table, slot, driver.time)]
        window.first -= 1
        _fill(scratch.by_window[window.first], driver)
    for r in range(travelling):
        _enlist(state, windows[_window_of(table, slot, state.road[r].time)], r)
    return table.windows


@inlined
def open_window(state: State, scratch: Scratch, w: int) -> int:
    """Put the window's drivers into `scratch.due` in time order, and return how many there are."""
    scratch.timetable[0].open = w
    drivers, count = scratch.drivers, _take_listed(state, scratch, w)
    for k in range(scratch.windows[w].first, scratch.windows[w + 1].first):
        _fill(drivers[count], scratch.by_window[k])
        count += 1
    _sort(drivers[:count], scratch.keys, scratch.due)
    return count


@inlined
def _sort(drivers: Records, keys: np.ndarray, ordered: Records) -> None:
    """Count who is ahead of each driver: that compiles to vector instructions, and beats sorts that branch.

    A key is the bits of the time, with the driver's index in place of the last few to break ties.
    """
    count, span = len(drivers), _BLOCK
    while span < count:
        span *= 2
    for j in range(_BLOCK):
        keys[count + j] = _LAST
    for k in range(count):
        keys[k] = np.float64(drivers[k].time).view(np.int64) & -span | k
    for k in range(count):
        ahead, key = 0, keys[k]
        for j in range((count + _BLOCK - 1) & -_BLOCK):
            ahead += keys[j] < key
        _fill(ordered[ahead], drivers[k])


@inlined
def set_off(state: State, scratch: Scratch, slot: Slot, driver: Record) -> None:
    """Put a driver on the road, to reach `driver.station` at `driver.time`."""
    table = scratch.timetable[0]
    w = _window_of(table, slot, driver.time)
    if w == table.open:
        _fill(scratch.drivers[heap.push(scratch.drivers, table.soon, driver.time)], driver)
        table.soon += 1
        return
    r = table.spare
    if r == _NONE:
        r = table.used
        table.used += 1
    else:
        table.spare = state.road[r].next
    _fill(state.road[r], driver)
    _enlist(state, scratch.windows[w], r)


@inlined
def close_slot(state: State, scratch: Scratch) -> None:
    state.copies[0].travelling = travelling = _take_listed(state, scratch, scratch.timetable[0].windows)
    for r in range(travelling):
        _fill(state.road[r], scratch.drivers[r])


@inlined
def _window_of(table: Record, slot: Slot, time: float) -> int:
    return min(int((min(time, slot.end) - slot.start) * table.per_hour), table.windows - 1) + (time >= slot.end)


@inlined
def _enlist(state: State, window: Record, r: int) -> None:
    state.road[r].next, window.listed = window.listed, r


@inlined
def _take_listed(state: State, scratch: Scratch, w: int) -> int:
    """Copy the window's list into `scratch.drivers`, and free its records."""
    table, r, count = scratch.timetable[0], scratch.windows[w].listed, 0
    while r != _NONE:
        driver = state.road[r]
        _fill(scratch.drivers[count], driver)
        following, driver.next, table.spare = driver.next, table.spare, r
        r, count = following, count + 1
    return count


@inlined
def _fill(record: Record, driver: Record) -> None:
    record.time, record.key, record.station, record.moves = driver.time, driver.key, driver.station, driver.moves
    record.session = driver.session
