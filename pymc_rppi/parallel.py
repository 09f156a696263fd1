"""Run independent jobs through joblib, so that one call serves a laptop and a Dask cluster."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from pymc_rppi.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_BARS: ContextVar[Any] = ContextVar("progress bars", default=None)


def map_jobs(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None = None,
    progressbar: bool = False,
    description: str = "",
) -> list[Result]:
    """Apply a function to each item, and return the results in order.

    Every job runs with one BLAS thread. Workers then do not oversubscribe the cores, and results are the
    same to the last bit for any number of them. Warnings given inside a worker process are lost, so a job
    should return what it has to say.

    `n_jobs` is as for joblib. By default it is what an enclosing `joblib.parallel_config` says, or else 1.
    """
    from joblib import Parallel, delayed

    check_n_jobs(n_jobs)
    jobs = [delayed(_run)(function, item) for item in items]
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend can only return everything at the end.
        parallel = Parallel(n_jobs=n_jobs)
    results = []
    with one_blas_thread(), progress(description, len(jobs), progressbar) as advance:
        outputs = iter(parallel(jobs))
        try:
            for result in outputs:
                results.append(result)
                advance()
        except KeyboardInterrupt as interrupt:
            # An interrupt that lands outside joblib's generator must reach it too: it then ends its workers.
            if hasattr(outputs, "throw"):
                outputs.throw(interrupt)
            raise
    return results


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}.")


def _run(function: Callable[[Item], Result], item: Item) -> Result:
    with one_blas_thread():
        return function(item)


def one_blas_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy has its own BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def progress(description: str, total: int | None, show: bool) -> Iterator[Callable[[], None]]:
    """A bar that lasts as long as the block, and a function that advances it. Inner ones join the first."""
    if not show:
        yield lambda: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with ExitStack() as stack:
        if (bars := _BARS.get()) is None:
            console = Console(stderr=True)
            if not (console.is_interactive or console.is_jupyter):  # a log gets a line in place of the bar
                with suppress(OSError):
                    print(f"{description}...", file=sys.stderr, flush=True)
                console.quiet = True
            bars = stack.enter_context(Progress(console=console, transient=True))
            stack.callback(_BARS.reset, _BARS.set(bars))
        task = bars.add_task(escape(description), total=total)
        stack.callback(bars.remove_task, task)
        yield lambda: bars.advance(task)
