"""Running the steps of a fit side by side. Their kernels release the interpreter, so threads will do."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from threading import Event
from typing import TypeVar

Result = TypeVar("Result")
_STOPS: ContextVar[tuple[Event, ...]] = ContextVar("stops", default=())
POLL_SECONDS = 0.1  # seconds between looks for an interrupt


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_stop() -> None:
    """Only the main thread hears an interrupt, so a long job calls this now and then."""
    if any(stop.is_set() for stop in _STOPS.get()):
        raise KeyboardInterrupt


def side_by_side(
    jobs: Sequence[Callable[[], Result]], cores: int, advance: Callable[[], None] = lambda: None
) -> list[Result]:
    """The results of the jobs, in order. An error or an interrupt stops those that are unfinished."""
    stop = Event()

    def run(job: Callable[[], Result]) -> Result:
        _STOPS.set((*_STOPS.get(), stop))
        result = job()
        advance()
        return result

    if min(cores, len(jobs)) <= 1:
        return [copy_context().run(run, job) for job in jobs]
    # ArviZ leaves JAX to be imported on first use, which is not safe in threads, and SciPy's look at whether
    # an array is JAX's counts as a use.
    getattr(sys.modules.get("jax"), "Array", None)
    pool = ThreadPoolExecutor(cores)
    try:
        futures = [pool.submit(copy_context().run, run, job) for job in jobs]
        waiting = set(futures)
        while waiting:
            check_stop()
            done, waiting = wait(waiting, POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
