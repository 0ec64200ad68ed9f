"""Running independent jobs on local processes or a Dask cluster, behind one `Executor`."""

import multiprocessing.connection
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from evcs_gym.errors import InputError, MissingExtraError
from evcs_gym.simulator.teamwork import THREADS_VARIABLE, usable_cores


@contextmanager
def open_executor(scheduler: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    """The Dask cluster at `scheduler`, or else `workers` local processes (by default one a core; 0 for this one).

    Jobs must carry their inputs and return their outputs: no shared file system is assumed.
    """
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise MissingExtraError("--scheduler", "cluster") from None
        try:
            client = Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{scheduler}: no Dask scheduler answers ({error}); check the address") from None
        with client:
            yield client.get_executor(pure=False)
        return
    if workers is not None and workers < 0:
        raise InputError(f"workers must be 0 or more, not {workers}")
    executor = ThreadPoolExecutor(1) if workers == 0 else _Processes(workers or usable_cores())
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


class _Processes(ThreadPoolExecutor):
    """Each thread minds one process, so that a crash fails one job. `ProcessPoolExecutor` would fail them all."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._context = multiprocessing.get_context("spawn")
        self._lifeline, self._held = self._context.Pipe(duplex=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run, fn, args, kwargs)

    def _run(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        thread = threading.get_ident()
        if thread not in self._pools:
            self._pools[thread] = ProcessPoolExecutor(1, self._context, _start_worker, (self._lifeline,))
        try:
            return self._pools[thread].submit(function, *args, **kwargs).result()
        except BrokenProcessPool:
            self._pools.pop(thread).shutdown(wait=False)
            raise RuntimeError(
                'the worker process died; if a script started it, guard the script with if __name__ == "__main__"'
            ) from None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(wait, cancel_futures=cancel_futures)
        self._held.close()
        for pool in list(self._pools.values()):
            pool.shutdown(wait=False)


def _start_worker(lifeline: Any) -> None:
    """Use one core, and end when the lifeline closes: at shutdown, or when the parent is killed."""
    os.environ[THREADS_VARIABLE] = "1"

    def watch() -> None:
        multiprocessing.connection.wait([lifeline])
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
