"""Run one function over many jobs, on local processes or a Dask cluster, despite lost workers."""

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

Job = tuple[Any, bytes]
Outcome = tuple[Any, Any]
"""A job's key, and its result or the exception that took its place."""


def _serve_parent() -> None:
    """Set up a worker, which leaves an interrupt to its parent and ends if that is killed."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        while parent is not None and os.getppid() == started_by and parent.is_alive():
            parent.join(1)
        os._exit(1)

    started_by = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def locally(
    function: Callable[[bytes], Any], jobs: Iterable[Job], workers: int
) -> Iterator[Outcome]:
    """Yield the jobs' outcomes from a pool of processes, as they finish.

    A worker's death ends its pool. The jobs then under way are tried again, each on its own.
    """
    jobs = iter(jobs)
    while suspects := (yield from _until_broken(function, jobs, workers)):
        for job in suspects:
            if (yield from _until_broken(function, iter([job]), 1)):
                yield job[0], RuntimeError("its worker died, perhaps for lack of memory")


def _until_broken(
    function: Callable[[bytes], Any], jobs: Iterator[Job], workers: int
) -> Generator[Outcome, None, list[Job]]:
    """Yield outcomes until the pool breaks, and return the jobs that were then under way."""
    pool = ProcessPoolExecutor(workers, initializer=_serve_parent)
    running: dict[Future[Any], Job] = {}
    broken: list[Job] = []
    try:
        while True:
            for job in itertools.islice(jobs, 0 if broken else 2 * workers - len(running)):
                try:
                    running[pool.submit(function, job[1])] = job
                except BrokenProcessPool:
                    broken.append(job)
            if not running:
                return broken
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, error = running.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    broken.append(job)
                else:
                    yield job[0], error or future.result()
    finally:
        for process in multiprocessing.active_children() if running else []:
            if process.pid in (getattr(pool, "_processes", None) or {}):
                process.kill()
        pool.shutdown(cancel_futures=True)


def on_dask(
    function: Callable[[bytes], Any], jobs: Iterable[Job], client: "Client"
) -> Iterator[Outcome]:
    """Yield the jobs' outcomes from a Dask cluster, which itself reassigns a lost worker's jobs."""
    from distributed import as_completed

    jobs, running = iter(jobs), as_completed(loop=client.loop)
    keys: dict[Any, Any] = {}

    def top_up() -> None:
        room = 3 * max(1, sum(client.nthreads().values())) - len(keys)
        for key, payload in itertools.islice(jobs, max(room, 0)):
            future = client.submit(function, payload, pure=False)
            keys[future] = key
            running.add(future)

    try:
        top_up()
        for future in running:
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield keys.pop(future), outcome
            future.release()
            top_up()
    finally:
        if keys:
            client.cancel(list(keys))
