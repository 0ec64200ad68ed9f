"""A slot's new drivers and those on the road, in the order of their arrival.

The slot is cut into windows of a few dozen arrivals, and each window has a bucket of fixed size. Only the open window
is sorted, so the cost of a driver does not grow with the city. A heap takes the drivers whose bucket is full or already
open. Those who arrive after the slot wait, in no order, in `state.road[:travelling]`.
"""

import numpy as np

from evcs_gym.simulator.kernel import heap
from evcs_gym.simulator.kernel.compiling import inlined
from evcs_gym.simulator.kernel.intrinsics import BLOCK, count_below
from evcs_gym.simulator.records import DRIVER, WINDOWS, Record, Scratch, Slot, State

_BUCKET = 2 * BLOCK
_DRIVERS_PER_WINDOW = 16  # on average, not counting those who are sent on from other stations during the slot
_NEVER = 2**63 - 1


def new_scratch(drivers: int, overflow: bool) -> Scratch:
    """Return one thread's working memory for slots with this many drivers."""
    windows = 1 + drivers // _DRIVERS_PER_WINDOW if overflow else 0
    return Scratch(
        drivers=np.zeros(drivers, DRIVER),
        buckets=np.zeros((windows, _BUCKET), DRIVER),
        bucket_sizes=np.zeros(windows, np.int32),
        due=np.zeros(_BUCKET, DRIVER),
        spare=np.zeros(1, DRIVER),
        sort_keys=np.zeros(_BUCKET, np.int64),
        windows=np.zeros(1, WINDOWS),
    )


@inlined
def open_slot(state: State, scratch: Scratch, slot: Slot, count: int) -> int:
    """Schedule the `count` new drivers and those on the road, and return the number of windows.

    The heap then takes the place of the new drivers in `scratch.drivers`. It never grows past those already read.
    """
    windows, copy, drivers = scratch.windows[0], state.copies[0], scratch.drivers
    for k in range(copy.travelling):
        drivers[count + k] = state.road[k]
    count += copy.travelling
    copy.travelling = 0
    windows.count = 1 + count // _DRIVERS_PER_WINDOW
    windows.per_hour = windows.count / (slot.end - slot.start)
    windows.open, windows.in_heap = -1, 0
    for window in range(windows.count):
        scratch.bucket_sizes[window] = 0
    for k in range(count):
        scratch.spare[0] = drivers[k]  # the heap may grow into this driver's place
        schedule(state, scratch, slot, scratch.spare[0])
    return windows.count


@inlined
def schedule(state: State, scratch: Scratch, slot: Slot, driver: Record) -> None:
    """Note that the driver reaches `driver.station` at `driver.time`."""
    windows, copy = scratch.windows[0], state.copies[0]
    if driver.time >= slot.end:
        state.road[copy.travelling] = driver
        copy.travelling += 1
        return
    window = window_of(windows, slot, driver.time)
    size = scratch.bucket_sizes[window]
    if window > windows.open and size < _BUCKET:
        scratch.buckets[window][size] = driver
        scratch.bucket_sizes[window] = size + 1
    else:
        heap.push(scratch.drivers, windows.in_heap, driver)
        windows.in_heap += 1


@inlined
def window_of(windows: Record, slot: Slot, time: float) -> int:
    return min(int((time - slot.start) * windows.per_hour), windows.count - 1)


@inlined
def open_window(scratch: Scratch, window: int) -> int:
    """Put the drivers of the window's bucket into `scratch.due` in time order, and return how many there are.

    A driver's place is the number of drivers who are ahead. Counting them with vector instructions beats sorts that
    branch. A key is the bits of the time, with the driver's index in place of the last few to break ties.
    """
    scratch.windows[0].open = window
    bucket, count, keys = scratch.buckets[window], scratch.bucket_sizes[window], scratch.sort_keys
    for k in range(count):
        keys[k] = np.float64(bucket[k].time).view(np.int64) & -_BUCKET | k
    for k in range(count, BLOCK if count <= BLOCK else _BUCKET):
        keys[k] = _NEVER
    for k in range(count):
        ahead = count_below(keys, 0, keys[k])
        if count > BLOCK:
            ahead += count_below(keys, BLOCK, keys[k])
        scratch.due[ahead] = bucket[k]
    return count
