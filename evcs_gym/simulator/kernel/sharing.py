"""How the threads of one step share its copies.

Each thread claims small batches of its own share, which stays in its cache, and then of the others' shares. So a helper
thread that starts late delays nobody. After a step a helper spins for about a millisecond before it sleeps, as OpenMP's
do, because waking a thread can cost more than a whole step.
"""

import numpy as np

from evcs_gym.simulator.kernel.compiling import inlined
from evcs_gym.simulator.kernel.intrinsics import atomic_add, atomic_load
from evcs_gym.simulator.records import Request

# The first counters of a step. One for each thread follows, which says how much of its share has been claimed.
FINISHED, WAITING_FOR_BUFFERS, NEXT_STEP = range(3)
_SPACING = 16  # between the threads' counters, to keep them on different cache lines
_MOST_SPINS = 2_000_000


def new_counters(threads: int) -> np.ndarray:
    return np.zeros(_SPACING * (threads + 1), np.int64)


@inlined
def begin(request: Request, thread: int) -> None:
    """Tell the spinning helpers that the caller has let go of the GIL, so that they need not sleep on it."""
    if thread == 0:
        atomic_add(request.steps_begun, 0, 1)


@inlined
def claim(request: Request, thread: int) -> tuple[int, int]:
    """Return the first and the end of a batch of `request.copies`. They are equal when none is left."""
    total, threads = len(request.copies), len(request.counters) // _SPACING - 1
    batch = 1 + total // (32 * threads)
    for k in range(thread, thread + threads):
        owner = k % threads
        first = total * owner // threads + atomic_add(request.counters, _SPACING * (owner + 1), batch)
        end = min(first + batch, total * (owner + 1) // threads)
        if first < end:
            return first, end
    return 0, 0


@inlined
def spin_wait(request: Request, thread: int) -> bool:
    """Make the caller wait for this step to end, and a helper for the next to begin. Return whether it did."""
    if thread == 0:
        counters, index, goal = request.counters, FINISHED, len(request.copies)
    else:
        counters, index, goal = request.steps_begun, 0, request.counters[NEXT_STEP]
    spins = 0
    while atomic_load(counters, index) < goal:
        spins += 1
        if spins == _MOST_SPINS:
            return False
    return True
