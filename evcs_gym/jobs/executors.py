"""Running independent jobs on local processes or a Dask cluster, behind one `Executor`."""

import asyncio
import logging
import multiprocessing.connection
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from evcs_gym.errors import InputError, import_extra, option
from evcs_gym.jobs.pickling import dumps
from evcs_gym.simulator import THREADS_VARIABLE, usable_cores

Key = TypeVar("Key")

_CONNECTION_SECONDS = 15


@contextmanager
def open_executor(scheduler: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    """Open a Dask cluster, local processes, or this process as an executor.

    Jobs must carry their inputs and return their outputs, as no shared file system is assumed. They may be lambdas
    and closures. A job that cannot be pickled runs in this process, with a warning.

    Args:
        scheduler: The address of a Dask scheduler.
        workers: Without a scheduler, the number of local processes. The default is one a core, and with 0 the jobs
            run in this process.

    Raises:
        InputError: If no scheduler answers, or `workers` is negative.
    """
    if scheduler:
        with _dask_executor(scheduler) as cluster:
            yield _Sender(cluster, with_code=True)
    elif workers is not None and workers < 0:
        raise InputError(f"{option('workers')} must be 0 or more, not {workers}")
    elif workers == 0:
        yield _ThisProcess()
    else:
        processes = _Processes(usable_cores() if workers is None else workers)
        try:
            yield _Sender(processes, with_code=False)
        finally:
            processes.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _dask_executor(scheduler: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", option("scheduler"), "cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: no Dask scheduler answers ({error}); check the address") from None
    with _without_cancellation_tracebacks(), client:
        if not client.nthreads():
            message = f"{scheduler} has no workers yet; the jobs wait until one joins (dask worker {scheduler})"
            warnings.warn(message, stacklevel=2)
        yield client.get_executor(pure=False)


@contextmanager
def _without_cancellation_tracebacks() -> Iterator[None]:
    """Dask logs a traceback when it stops trying to reach a lost scheduler. The failed jobs already report that."""

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def run_jobs(executor: Executor, jobs: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Future[Any]]]:
    """Run the jobs, and yield each as soon as it ends, so that its result can be kept before an interruption.

    Args:
        executor: From `open_executor`.
        jobs: Functions without arguments, by any key.

    Yields:
        A job's key and its finished future. A job that the cluster cancelled has a RuntimeError as its exception.

    Example:
        >>> with open_executor(workers=0) as executor:
        ...     [(key, future.result()) for key, future in run_jobs(executor, {"sum": lambda: 1 + 1})]
        [('sum', 2)]
    """
    running = {}
    for key, job in jobs.items():
        future = executor.submit(job)
        if future.done() and not future.cancelled():
            yield key, future
        else:
            running[future] = key
    for future in as_completed(running):
        if future.cancelled():
            lost: Future[Any] = Future()
            lost.set_exception(RuntimeError("the cluster cancelled the job; check its scheduler and run again"))
            yield running[future], lost
        else:
            yield running[future], future


class _ThisProcess(Executor):
    """Runs each job at once in the caller's thread, where Ctrl-C reaches it."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class _Sender(Executor):
    """Pickles jobs for another executor, which by itself could send neither lambdas nor trained models."""

    def __init__(self, executor: Executor, *, with_code: bool) -> None:
        self._executor = executor
        self._with_code = with_code

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        job = partial(fn, *args, **kwargs)
        try:
            pickled = self._pickle(job)
        except Exception as error:  # a user's object may raise anything when it is asked for its state
            warnings.warn(f"a job cannot be sent to a worker ({error}), so it runs in this process", stacklevel=2)
            return _ThisProcess().submit(job)
        return self._executor.submit(_run_pickled, pickled)

    def _pickle(self, job: Callable[[], Any]) -> bytes:
        if self._with_code:
            with suppress(Exception):  # the workers may still be able to import the user's modules
                return dumps(job, with_code=True)
        return dumps(job)


def _run_pickled(job: bytes) -> Any:
    return pickle.loads(job)()


class _Processes(ThreadPoolExecutor):
    """Runs jobs on processes that each have a pool of their own, so that a crash fails one job and not all."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._context = multiprocessing.get_context("spawn")
        # Nothing is sent through this pipe. The workers end when the parent's end of it closes.
        self._workers_end, self._parents_end = self._context.Pipe(duplex=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run, fn, args, kwargs)

    def _run(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        thread = threading.get_ident()
        if thread not in self._pools:
            self._pools[thread] = ProcessPoolExecutor(1, self._context, _start_worker, (self._workers_end,))
        try:
            return self._pools[thread].submit(function, *args, **kwargs).result()
        except BrokenProcessPool:
            self._pools.pop(thread).shutdown(wait=False)
            raise RuntimeError(
                'the worker process died; if a script started it, guard the script with if __name__ == "__main__"'
            ) from None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(wait, cancel_futures=cancel_futures)
        self._parents_end.close()
        for pool in list(self._pools.values()):
            pool.shutdown(wait=False)


def _start_worker(pipe: Any) -> None:
    """Use one core, and end when the pipe closes, which it does at shutdown or when the parent is killed."""
    os.environ[THREADS_VARIABLE] = "1"

    def watch() -> None:
        multiprocessing.connection.wait([pipe])
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
