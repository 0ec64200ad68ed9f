"""Sharing a step's copies between threads.

Threads claim small batches from one counter, so a helper that starts late delays nobody. After a step a helper spins
for about a millisecond before it sleeps, as OpenMP's do: waking a thread can cost more than a whole step. numba's own
`prange` is not used because its OpenMP layer aborts after a fork and shares its thread count with PyTorch.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from evcs_gym.simulator.compiling import entry_point

CLAIMED, FINISHED, WANTING = range(3)  # the counters of one step
THREADS_VARIABLE = "EVCS_THREADS"
_SPINS = 2_000_000


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def fetch_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to `counters[index]` atomically and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _element(context, builder, signature, arguments), arguments[2], "acq_rel")

    return types.int64(counters, types.int64, types.int64), generate


@intrinsic
def _load(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.int64), generate


@entry_point
def _spin_until(counters: np.ndarray, index: int, value: int) -> bool:
    spins = 0
    while _load(counters, index) < value and spins < _SPINS:
        spins += 1
    return spins < _SPINS


def usable_cores() -> int:
    """The cores that this process may use, or the number in the environment variable EVCS_THREADS."""
    if (limit := os.environ.get(THREADS_VARIABLE, "")).isdecimal():
        return max(int(limit), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _team(process: int) -> tuple[ThreadPoolExecutor, np.ndarray]:
    """The helpers and a count of the steps posted to them. One team a process: threads do not survive a fork."""
    return ThreadPoolExecutor(max(usable_cores(), 2), f"evcs-{process}"), np.zeros(1, np.int64)


def share(work: Callable[[int], None], threads: int, counters: np.ndarray, total: int) -> None:
    """Call `work(k)` on thread k until `counters[FINISHED]` reaches `total`. The caller is thread 0."""
    pool, posted = _team(os.getpid())
    following = int(posted[0]) + 2

    def help_out(thread: int) -> None:
        work(thread)
        _spin_until(posted, 0, following)

    for thread in range(1, threads):
        pool.submit(help_out, thread)
    posted[0] += 1
    work(0)
    while not _spin_until(counters, FINISHED, total):
        time.sleep(1e-5)
