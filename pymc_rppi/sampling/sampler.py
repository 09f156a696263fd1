"""Running nutpie's NUTS on a function of an array."""

import ctypes
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.threads import POLL_SECONDS, check_stop, side_by_side

LogDensity = Callable[[Array], tuple[float, Array]]  # a log density and its gradient
AT_DEPTH_LIMIT = "reached_max_treedepth"
_STILL_LOCKED = 0  # PyGILState_LOCKED
STAT_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": AT_DEPTH_LIMIT,
}
_KEPT = ("lp", "tree_depth", "acceptance_rate", "diverging", "energy", "n_steps", "step_size", AT_DEPTH_LIMIT)


class Chains(NamedTuple):
    """Draws of shape (chain, draw, coordinate), the sampler's statistics, and the same for tuning if kept."""

    z: Array
    stats: dict[str, Array]
    warmup: "Chains | None" = None

    @property
    def pooled(self) -> Array:
        """The draws of all the chains, a row each."""
        return self.z.reshape(-1, self.z.shape[-1])

    def followed_by(self, later: "Chains") -> "Chains":
        stats = {name: np.hstack([values, later.stats[name]]) for name, values in self.stats.items()}
        return Chains(np.hstack([self.z, later.z]), stats, self.warmup)


def run_nutpie(density: LogDensity, starts: Array, root: Array, settings: Settings, seed: int) -> Chains:
    """Sample a density of z, with a chain from each row of `starts`. `root` is that of its covariance.

    nutpie cannot be told which chain gets which start, so each chain is a run of its own.
    """
    total = len(starts) * (settings.tune + settings.draws)
    seeds = np.random.default_rng(seed).integers(2**31, size=len(starts))
    with progress(settings.label, total, settings.progressbar) as advance:
        run = partial(_nutpie_chain, density, root, settings, advance)
        found = side_by_side(
            [partial(run, *chain) for chain in zip(starts, seeds, strict=True)], settings.cores
        )
    z = np.array([draws for draws, _ in found])
    stats = {name: np.array([own[name] for _, own in found]) for name in _KEPT}

    def part(draws: slice) -> Chains:
        return Chains(z[:, draws], {name: values[:, draws] for name, values in stats.items()})

    warmup = None if settings.discard_tuned_samples else part(slice(settings.tune))
    return part(slice(settings.tune, None))._replace(warmup=warmup)


def _nutpie_chain(
    density: LogDensity, root: Array, settings: Settings, advance: Callable[[], None], start: Array, seed: int
) -> tuple[Array, dict[str, Array]]:
    """The draws and statistics, tuning included. The chain moves in the x of ``z = start + root @ x``."""
    nutpie, draws, stopping = load_nutpie(), [], Event()
    holding = False
    # Bound methods, since for small arrays most of the cost of `@` is in choosing what to call.
    rotate, rotate_back = root.dot, root.T.dot

    def hold_thread(wanted: bool) -> None:
        """Python sets up nutpie's thread afresh for each gradient, unless something holds on to its state."""
        nonlocal holding
        if wanted and not holding:
            ctypes.pythonapi.PyGILState_Ensure()
        elif holding and not wanted:
            ctypes.pythonapi.PyGILState_Release(_STILL_LOCKED)
        holding = wanted

    def whitened(x: Array) -> tuple[float, Array]:
        try:
            if stopping.is_set():
                raise InterruptedError
            z = rotate(x)
            z += start
            with np.errstate(all="ignore"):  # a long step can overflow, which nutpie takes for a divergence
                value, grad = density(z)
                return value, rotate_back(grad)
        except BaseException:
            hold_thread(False)  # this ends the chain
            raise

    def record(x: Array) -> dict[str, Array]:
        draws.append(x.copy())
        hold_thread(len(draws) < settings.tune + settings.draws)
        advance()
        return {}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        len(root), lambda: whitened, lambda *_: record, [], [], [], make_initial_point_fn=lambda _: 0 * start
    )
    running = nutpie.sample(
        model,
        draws=int(settings.draws),
        tune=int(settings.tune),
        chains=1,
        cores=1,
        target_accept=settings.target_accept,
        maxdepth=int(settings.max_treedepth),
        seed=int(seed),
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,  # or else an interrupt would return a partial trace
    )
    trace = None
    try:
        while trace is None:
            check_stop()
            with suppress(TimeoutError):
                trace = running.wait(timeout=POLL_SECONDS)
    except BaseException:
        stopping.set()  # cancelling would end the chain's thread before it could let go of its state
        with suppress(Exception):
            running.wait()
        raise
    [table] = trace.get_arrow_trace()[1]
    names = {STAT_NAMES.get(name, name): name for name in table.schema.names}
    stats = {name: np.array(table.column(names[name]).to_pylist()) for name in _KEPT}
    return start + np.array(draws) @ root.T, stats


@cache
def load_nutpie() -> Any:
    """The first call changes the warning filters for a moment, so make it before any threads start."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces 1.0 on import
        import nutpie.compiled_pyfunc
    return nutpie
