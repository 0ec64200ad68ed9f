"""A binary heap of drivers by their `time`, in `heap[:size]`."""

from evcs_gym.simulator.kernel.compiling import compiled
from evcs_gym.simulator.records import Record, Records


@compiled
def push(heap: Records, size: int, driver: Record) -> None:
    """Add a driver."""
    hole = size
    while hole > 0:
        parent = (hole - 1) >> 1
        if heap[parent].time <= driver.time:
            break
        heap[hole] = heap[parent]
        hole = parent
    heap[hole] = driver


@compiled
def pop(heap: Records, size: int) -> None:
    """Remove the earliest driver."""
    last = size - 1
    hole, child = 0, 1
    while child < last:
        if heap[child + 1].time < heap[child].time:  # this may pick `last`, which ends the descent
            child += 1
        if heap[last].time <= heap[child].time:
            break
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    heap[hole] = heap[last]
