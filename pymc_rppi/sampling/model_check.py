"""The quadrature check for a user's own model."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.model_graph import IN_PYTHON
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.errors import InputError, warn
from pymc_rppi.integration.accuracy import TOLERANCE, QuadratureCheck, measure
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.parallel import one_blas_thread, progress
from pymc_rppi.sampling.check import Check
from pymc_rppi.sampling.coordinates import Tails
from pymc_rppi.sampling.doubts import doubts_of_nodes
from pymc_rppi.sampling.loop import is_decided
from pymc_rppi.threads import available_cores

SAMPLED_BY = "rp.sample"
_FINER = 4  # times the nodes, in the sets that the total is measured against
_SHAPING_DRAWS = 500
_AGAIN = "Sample with rp.sample, which places the nodes by pilot runs"


def check_quadrature(
    idata: Any, model: Any = None, draws: int | None = 400, random_seed: Seed = 0, progressbar: bool = False
) -> QuadratureCheck:
    """Measure how far the quadrature moved a posterior from ``pm.sample``, and warn if that matters.

    It is the check that `sample` and `sample_latent` make of themselves, for every `RPPIMultinomial` and
    every normalised `RPPI` and `PPI`, inside mixtures too. There is a warning if a mean is off by over 0.2 sd
    or an sd by over 15%, if shared nodes have an `error` above 0.1, or if local nodes have missed a mode far
    from the data.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of ``pm.sample``. That of `sample` was drawn on other nodes than the model's own, so its
        own `mean_shift` and `width_error` are returned, with equal weights. The other figures are NaN.
    model : pm.Model, optional
        By default the current one.
    draws : int or None
        At how many evenly spaced draws to find `error` and the weights. With None, the weights have shape
        (chain, draw).
    random_seed : int or Generator
    progressbar : bool

    Returns
    -------
    QuadratureCheck
    """
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("check_quadrature needs the model: pass it, or call this inside 'with model:'.")
    if draws is not None and not (isinstance(draws, int | np.integer) and draws >= 30):
        raise InputError(f"draws must be a whole number of at least 30, or None; got {draws!r}.")
    try:
        posterior = idata["posterior"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
    except (AttributeError, IndexError, KeyError, TypeError):
        raise InputError(
            "check_quadrature needs the result of pm.sample, with its posterior group."
        ) from None
    count = shape[0] * shape[1]
    picks = np.linspace(0, count - 1, min(draws or count, count)).round().astype(int)
    if posterior.attrs.get("sampled_by") == SAMPLED_BY:
        found = QuadratureCheck(np.nan, np.nan, np.full(len(picks), -np.log(len(picks))), np.nan)
        found.mean_shift, found.width_error = posterior.attrs["mean_shift"], posterior.attrs["width_error"]
    else:
        with one_blas_thread(), progress("Checking the quadrature", None, progressbar):
            found = _measured(model, posterior, picks, generator(random_seed))
    whole = found._replace(log_weights=found.log_weights.reshape(shape if draws is None else -1))
    whole.mean_shift, whole.width_error = found.mean_shift, found.width_error
    return whole


def _measured(model: Any, posterior: Any, picks: Array, rng: np.random.Generator) -> QuadratureCheck:
    if (density := ModelDensity.of(model, IN_PYTHON)) is None:
        raise InputError(
            "The model has no RPPIMultinomial, and no normalised RPPI or PPI, with free parameters."
        )
    z = np.vstack(list(density.model.draws_in(posterior)))
    tails = Tails.fitted(z[:: len(z) // _SHAPING_DRAWS + 1], density.model.continuous)
    check = Check.of(density, tails, z, is_decided, available_cores(), rng)
    finer = [density.on_new_nodes(z, _FINER, rng).corrected(check.truths) for _ in range(2)]
    found = measure(*np.array([[each.value(draw) for draw in z[picks]] for each in (density, *finer)]))
    found.mean_shift, found.width_error = check.error[:2]
    shared = not any(isinstance(own, LocalNodes) for own in density.sums)
    if shared and found.error > TOLERANCE:
        warn(
            f"The quadrature error has an sd of {found.error:.2f} over the posterior, above {TOLERANCE}, and "
            f"moves a mean by {found.mean_shift:.2f} sd. {_AGAIN}, or reweight the draws if Pareto k "
            f"({found.pareto_k:.2f}) is below 0.5."
        )
    else:
        figures = {"far_samples": density.far_samples(check.truths, rng), **check.error._asdict()}
        for doubt in doubts_of_nodes("this posterior", figures, f"{_AGAIN}."):
            warn(doubt)
    return found
