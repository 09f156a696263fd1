"""Running NUTS: nutpie on a function of an array, or PyMC, NumPyro or BlackJAX on a PyMC model."""

import ctypes
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.bayes.priors.terms import Terms
from pymc_rppi.density.parameters import Array
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.settings import DEPTH_NAMES, JAX_DRIVER_OPTIONS, Settings
from pymc_rppi.threads import PATIENCE, check_stop, side_by_side

LogDensity = Callable[[Array], tuple[float, Array]]  # a log density and its gradient
AT_DEPTH_LIMIT = "reached_max_treedepth"
_STILL_LOCKED = 0  # PyGILState_LOCKED
_RENAMED = {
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
                trace = running.wait(timeout=PATIENCE)
    except BaseException:
        stopping.set()  # cancelling would end the chain's thread before it could let go of its state
        with suppress(Exception):
            running.wait()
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
    prior: Terms,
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

    return chains_in(trace, points, settings.max_treedepth)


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
    others = {"cores": min(settings.cores, settings.chains), **settings.others}
    return sample_whole(
        step=step,
        nuts_sampler="pymc",
        discard_tuned_samples=settings.discard_tuned_samples,
        **options,
        **others,
    )


def sample_whole(draws: int, chains: int, **arguments: Any) -> Any:
    """``pm.sample``, but an interrupt is raised. By itself it would return what it has as a finished fit."""
    import pymc as pm

    if arguments["nuts_sampler"] == "pymc" and arguments.get("cores") == 1:
        arguments["callback"] = _stopping_later_chains(draws, arguments.get("callback"))
    try:
        trace = pm.sample(draws, chains=chains, **arguments)
    except ValueError as error:
        if "Not enough samples" not in str(error):  # what it makes of an interrupt while tuning
            raise
        raise KeyboardInterrupt from None
    if "posterior" not in trace:  # the same, where the tuning draws are kept
        raise KeyboardInterrupt
    posterior = trace["posterior"]
    unfilled = any(
        values.isel(draw=-1).isnull().all() for values in posterior.data_vars.values() if values.size
    )
    if posterior.sizes["chain"] < chains or posterior.sizes["draw"] < draws or unfilled:
        interrupt = KeyboardInterrupt()
        vars(interrupt)["result"] = trace
        raise interrupt
    return trace


def _stopping_later_chains(draws: int, callback: Any) -> Callable[..., None]:
    """On one core ``pm.sample`` answers an interrupt by going on to the next chain."""
    made: Counter[int] = Counter()

    def watch(trace: Any, draw: Any) -> None:
        if any(made[chain] < draws for chain in range(draw.chain)):
            raise KeyboardInterrupt
        made[draw.chain] += not draw.tuning
        if callback is not None:
            callback(trace=trace, draw=draw)

    return watch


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


def chains_in(trace: Any, points: Callable[[Any], Array], max_treedepth: int = 10) -> Chains:
    """From a result of ``pm.sample``. `points` gives the z of a posterior group."""

    def read(prefix: str) -> Chains:
        z, found = points(trace[f"{prefix}posterior"]), trace[f"{prefix}sample_stats"].data_vars
        stats = {_RENAMED.get(name, name): values.values for name, values in found.items()}
        # The samplers in JAX do not say whether a tree was cut short, so there every full one counts.
        defaults = {"diverging": False, AT_DEPTH_LIMIT: stats.get("n_steps", 0) >= 2**max_treedepth - 1}
        return Chains(
            z, {name: np.full(z.shape[:2], x) for name, x in defaults.items() if name not in stats} | stats
        )

    return read("")._replace(warmup=read("warmup_") if "warmup_posterior" in trace else None)
