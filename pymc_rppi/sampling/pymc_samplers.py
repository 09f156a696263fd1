"""Running PyMC's own samplers, NumPyro or BlackJAX on the current model."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.sampling.sampler import AT_DEPTH_LIMIT, STAT_NAMES, Chains
from pymc_rppi.sampling.settings import DEPTH_NAMES, JAX_DRIVER_OPTIONS, Settings


def run_pymc(
    starts: list[dict[str, Array]], points: Callable[[Any], Array], settings: Settings, seed: int
) -> Chains:
    """With a chain from each of the `starts`. `points` gives the z of a posterior group."""
    options: dict[str, Any] = {name: int(getattr(settings, name)) for name in ("draws", "tune", "chains")}
    options |= {"initvals": starts, "random_seed": seed, "progressbar": settings.progressbar}
    sample = _sample_in_pymc if settings.nuts_sampler == "pymc" else _sample_in_jax
    with warnings.catch_warnings():
        # ArviZ takes fewer draws than chains for swapped axes. Our own checks report such a run.
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension to be longer)")
        trace = sample(options | {"compute_convergence_checks": False}, settings)

    def read(prefix: str) -> Chains:
        z, found = points(trace[f"{prefix}posterior"]), trace[f"{prefix}sample_stats"].data_vars
        stats = {STAT_NAMES.get(name, name): values.values for name, values in found.items()}
        # The samplers in JAX do not say whether a tree was cut short, so there every full one counts.
        full = stats.get("n_steps", 0) >= 2**settings.max_treedepth - 1
        lacking = {
            name: x for name, x in {"diverging": False, AT_DEPTH_LIMIT: full}.items() if name not in stats
        }
        return Chains(z, {name: np.full(z.shape[:2], x) for name, x in lacking.items()} | stats)

    return read("")._replace(warmup=read("warmup_") if "warmup_posterior" in trace else None)


def _sample_in_pymc(options: dict[str, Any], settings: Settings) -> Any:
    """An interrupt is raised. By itself, ``pm.sample`` would return what it has as a finished fit."""
    import pymc as pm

    nuts = {"target_accept": settings.target_accept, "max_treedepth": settings.max_treedepth}
    nuts["early_max_treedepth"] = min(8, settings.max_treedepth)
    if "step" in settings.others or not pm.modelcontext(None).continuous_value_vars:  # there may be no NUTS
        nuts = {name: value for name, value in nuts.items() if name in settings.given}
    options |= {"nuts": nuts | settings.nuts} if nuts or settings.nuts else {}
    options |= {"init": "adapt_diag", "cores": min(settings.cores, settings.chains), **settings.others}
    if options["cores"] == 1:
        options["callback"] = _stopping_later_chains(settings.draws, options.get("callback"))
    try:
        trace = pm.sample(
            nuts_sampler="pymc", discard_tuned_samples=settings.discard_tuned_samples, **options
        )
    except ValueError as error:
        if "Not enough samples" not in str(error):  # what it makes of an interrupt while tuning
            raise
        raise KeyboardInterrupt from None
    if "posterior" not in trace:  # the same, where the tuning draws are kept
        raise KeyboardInterrupt
    if (
        trace["posterior"].sizes["chain"] < settings.chains
        or trace["posterior"].sizes["draw"] < settings.draws
    ):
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
