"""The threads that step a simulator's copies together. `kernel/sharing.py` divides the copies between them.

numba's own `prange` is not used: its OpenMP layer aborts after a fork, and shares its thread count with PyTorch.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from evcs_gym.simulator.kernel.sharing import NEXT_STEP
from evcs_gym.simulator.records import Request

THREADS_VARIABLE = "EVCS_THREADS"
STEPS_BEGUN = np.zeros(1, np.int64)
"""How many steps have begun in this process. A helper that has finished its work watches it for the next."""


def usable_cores() -> int:
    """Return the number of cores that this process may use, or the number in the environment variable EVCS_THREADS."""
    limit = os.environ.get(THREADS_VARIABLE, "")
    if limit.isdecimal():
        return max(int(limit), 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _helper(process: int, thread: int) -> ThreadPoolExecutor:
    """Return a helper thread. Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(1, f"evcs-{process}-{thread}")


def share(work: Callable[[int], bool], threads: int, request: Request) -> None:
    """Call `work(k)` on thread k, and return when all the requested copies are finished. The caller is thread 0."""
    request.counters[NEXT_STEP] = STEPS_BEGUN[0] + 2
    for thread in range(1, threads):
        _helper(os.getpid(), thread).submit(work, thread)
    while not work(0):  # a helper is taking longer than the kernel waits
        time.sleep(1e-5)
