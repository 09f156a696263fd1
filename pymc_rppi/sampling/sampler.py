"""Running NUTS: nutpie on a function of an array, or PyMC, NumPyro or BlackJAX on a PyMC model."""

import ctypes
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.settings import DEPTH_NAMES, JAX_DRIVER_OPTIONS, Settings
from pymc_rppi.threads import PATIENCE, check_stop, side_by_side

Density = Callable[[Array], tuple[float, Array]]  # a log density and its gradient
AT_DEPTH_LIMIT = "reached_max_treedepth"
_STILL_LOCKED = 0  # PyGILState_LOCKED
_RENAMED = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": AT_DEPTH_LIMIT,
}
_KEPT = ("lp", "tree_depth", "acceptance_rate", "diverging", "energy", "n_steps", "step_size", AT_DEPTH_LIMIT)


class Coordinates(Protocol):
    """The map between unconstrained points, with any leading axes, and a model's free variables."""

    def variables(self, z: Array, /) -> dict[str, Array]: ...

    def from_variables(self, values: dict[str, Array], /) -> Array: ...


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


def run_nutpie(density: Density, starts: Array, root: Array, settings: Settings, seed: int) -> Chains:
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
    density: Density, root: Array, settings: Settings, advance: Callable[[], None], start: Array, seed: int
) -> tuple[Array, dict[str, Array]]:
    """The draws and statistics, tuning included. The chain moves in the x of ``z = start + root @ x``."""
    nutpie, draws = load_nutpie(), []
    # Bound methods, since for small arrays most of the cost of `@` is in choosing what to call.
    rotate, rotate_back = root.dot, root.T.dot

    def whitened(x: Array) -> tuple[float, Array]:
        z = rotate(x)
        z += start
        value, grad = density(z)
        return value, rotate_back(grad)

    def record(x: Array) -> dict[str, Array]:
        draws.append(x.copy())
        advance()
        # Python sets up nutpie's thread afresh for each gradient, which takes as long as a small one, unless
        # something holds on to the thread's state.
        if len(draws) == 1:
            ctypes.pythonapi.PyGILState_Ensure()
        elif len(draws) == settings.tune + settings.draws:
            ctypes.pythonapi.PyGILState_Release(_STILL_LOCKED)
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
                trace = running.wait(timeout=PATIENCE)
    except BaseException:
        running.cancel()
        raise
    [table] = trace.get_arrow_trace()[1]
    names = {_RENAMED.get(name, name): name for name in table.schema.names}
    stats = {name: np.array(table.column(names[name]).to_pylist()) for name in _KEPT}
    return start + np.array(draws) @ root.T, stats


@cache
def load_nutpie() -> Any:
    """The first call changes the warning filters for a moment, so make it before any threads start."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces 1.0 on import
        import nutpie.compiled_pyfunc
    return nutpie


def run_pymc(
    build: Callable[[], object],
    prior: Coordinates,
    starts: Array,
    variance: Array,
    settings: Settings,
    seed: int,
) -> Chains:
    """Sample the model that `build` fills in. PyMC's NUTS takes its first mass matrix from `variance`."""
    import pymc as pm

    rng = np.random.default_rng(seed)
    options = {
        "draws": int(settings.draws),
        "tune": int(settings.tune),
        "chains": int(settings.chains),
        "initvals": [prior.variables(start) for start in starts],
        "random_seed": rng,
        "progressbar": settings.progressbar,
        "compute_convergence_checks": False,
    }
    with pm.Model(), short_runs_allowed():
        build()
        if settings.nuts_sampler == "pymc":
            trace = _sample_in_pymc(options, starts.mean(axis=0), variance, settings)
        else:
            trace = _sample_in_jax(options, settings)

    def points(posterior: Any) -> Array:
        return prior.from_variables(
            {name: posterior[name].values.astype(float) for name in posterior.data_vars}
        )

    return _chains(trace, points, settings)


def _sample_in_pymc(options: dict[str, Any], mean: Array, variance: Array, settings: Settings) -> Any:
    import pymc as pm
    from pymc.pytensorf import floatX
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

    step = pm.NUTS(
        pm.modelcontext(None).free_RVs,
        potential=QuadPotentialDiagAdapt(len(mean), floatX(mean), floatX(variance), initial_weight=10),
        target_accept=settings.target_accept,
        max_treedepth=settings.max_treedepth,
        compile_kwargs=settings.others.get("compile_kwargs"),
        **{"early_max_treedepth": min(8, settings.max_treedepth), **settings.nuts},
    )
    watch = _InterruptWatch(settings)
    try:
        trace = pm.sample(
            step=step,
            nuts_sampler="pymc",
            cores=min(settings.cores, settings.chains),
            discard_tuned_samples=settings.discard_tuned_samples,
            **options | settings.others | {"callback": watch},
        )
    except ValueError as error:
        if "Not enough samples" not in str(error):  # what pm.sample makes of an interrupt while tuning
            raise
        raise KeyboardInterrupt from None
    if not watch.finished:
        raise KeyboardInterrupt
    return trace


class _InterruptWatch:
    """A callback that counts draws, since ``pm.sample`` swallows an interrupt and returns what it has.

    On one core it even goes on to the next chain, which is then stopped at its first draw.
    """

    def __init__(self, settings: Settings) -> None:
        self._remaining = [settings.tune + settings.draws] * settings.chains
        self._in_turn = settings.cores == 1
        self._callback = settings.others.get("callback")

    def __call__(self, trace: Any, draw: Any) -> None:
        if self._in_turn and any(self._remaining[: draw.chain]):
            raise KeyboardInterrupt
        if self._callback is not None:
            self._callback(trace=trace, draw=draw)
        self._remaining[draw.chain] -= 1

    @property
    def finished(self) -> bool:
        return not any(self._remaining)


def _sample_in_jax(options: dict[str, Any], settings: Settings) -> Any:
    """This skips ``pm.sample``, which passes on different options in PyMC 5 and 6, and drops the rest."""
    from pymc.sampling.jax import sample_jax_nuts

    sampler = settings.nuts_sampler
    driver: dict[str, Any] = {"jitter": False}
    if settings.cores == 1:
        driver["chain_method"] = "sequential" if sampler == "numpyro" else "vectorized"
    kernel = {DEPTH_NAMES[sampler]: int(settings.max_treedepth)}
    for name, value in settings.nuts.items():
        (driver if name in JAX_DRIVER_OPTIONS else kernel)[name] = value
    return sample_jax_nuts(
        nuts_sampler=sampler, target_accept=settings.target_accept, nuts_kwargs=kernel, **options, **driver
    )


@contextmanager
def short_runs_allowed() -> Iterator[None]:
    """ArviZ takes fewer draws than chains for swapped axes. Our own checks report such a run."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension to be longer)")
        yield


def _chains(trace: Any, points: Callable[[Any], Array], settings: Settings) -> Chains:
    def read(prefix: str) -> Chains:
        found = trace[f"{prefix}sample_stats"]
        stats = {_RENAMED.get(name, name): found[name].values for name in found.data_vars}
        # The samplers in JAX do not say whether a tree was cut short, so there every full one counts.
        stats.setdefault(AT_DEPTH_LIMIT, stats["n_steps"] >= 2**settings.max_treedepth - 1)
        return Chains(
            points(trace[f"{prefix}posterior"]), {name: stats[name] for name in _KEPT if name in stats}
        )

    return read("")._replace(warmup=None if settings.discard_tuned_samples else read("warmup_"))
