"""Sharing a step's copies between threads.

Each thread claims small batches of its own share, which stays in its cache, and then of the others' shares, so a helper
that starts late delays nobody. After a step a helper spins for about a millisecond before it sleeps, as OpenMP's do:
waking a thread can cost more than a whole step.

numba's own `prange` is not used: its OpenMP layer aborts after a fork and shares its thread count with PyTorch.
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

from evcs_gym.simulator.compiling import entry_point, inlined

STEPS = np.zeros(1, np.int64)  # begun in this process
FINISHED, WANTING, _NEXT_STEP = range(3)  # one step's counters; how much of each share is claimed follows them
_LINE = 16  # counters from one share's to the next, to keep them on different cache lines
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


def new_counters(threads: int) -> np.ndarray:
    return np.zeros(_LINE * (threads + 1), np.int64)


@inlined
def claim(counters: np.ndarray, thread: int, total: int) -> tuple[int, int]:
    """The first and the end of a batch of the `total` copies; equal when none is left."""
    threads = len(counters) // _LINE - 1
    batch = 1 + total // (32 * threads)
    for k in range(thread, thread + threads):
        owner = k % threads
        first = total * owner // threads + fetch_add(counters, _LINE * (owner + 1), batch)
        end = min(first + batch, total * (owner + 1) // threads)
        if first < end:
            return first, end
    return 0, 0


@inlined
def begin(steps: np.ndarray, thread: int) -> None:
    """Tell the spinning helpers that the caller has let go of the GIL, so that they need not sleep on it."""
    if thread == 0:
        fetch_add(steps, 0, 1)


@inlined
def spin_wait(counters: np.ndarray, steps: np.ndarray, thread: int, total: int) -> None:
    """The caller waits for this step to end, and a helper for the next to begin."""
    if thread == 0:
        _spin_until(counters, FINISHED, total)
    else:
        _spin_until(steps, 0, counters[_NEXT_STEP])


@inlined
def _spin_until(counters: np.ndarray, index: int, value: int) -> None:
    spins = 0
    while _load(counters, index) < value and spins < _SPINS:
        spins += 1


@entry_point
def _finished(counters: np.ndarray) -> int:
    return _load(counters, FINISHED)


def usable_cores() -> int:
    """The cores that this process may use, or the number in the environment variable EVCS_THREADS."""
    if (limit := os.environ.get(THREADS_VARIABLE, "")).isdecimal():
        return max(int(limit), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helper(process: int, thread: int) -> ThreadPoolExecutor:
    """One set of helpers a process: threads do not survive a fork."""
    return ThreadPoolExecutor(1, f"evcs-{process}-{thread}")


def share(work: Callable[[int], None], threads: int, counters: np.ndarray, total: int) -> None:
    """Call `work(k)` on thread k until `counters[FINISHED]` reaches `total`. The caller is thread 0."""
    counters[_NEXT_STEP] = STEPS[0] + 2
    for thread in range(1, threads):
        _helper(os.getpid(), thread).submit(work, thread)
    work(0)
    while _finished(counters) < total:
        time.sleep(1e-5)
