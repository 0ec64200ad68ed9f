"""A binary heap of records by their `time`, in `heap[:size]`."""

from evcs_gym.simulator.compiling import inlined
from evcs_gym.simulator.records import Records


@inlined
def push(heap: Records, size: int, time: float) -> int:
    """Make room for a record at `time`, and return its index for the caller to fill in."""
    hole = size
    while hole > 0:
        parent = (hole - 1) >> 1
        if heap[parent].time <= time:
            break
        heap[hole] = heap[parent]
        hole = parent
    heap[hole].time = time
    return hole


@inlined
def pop(heap: Records, size: int) -> None:
    """Remove the earliest record."""
    last = size - 1
    time = heap[last].time
    hole, child = 0, 1
    while child < last:
        child += heap[child + 1].time < heap[child].time  # may pick `last`, which ends the descent
        if time <= heap[child].time:
            break
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    heap[hole] = heap[last]
