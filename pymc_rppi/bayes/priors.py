"""The default prior, for users' own models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.prior_space import MAX_PARTS, Prior, pair_labels
from pymc_rppi.bayes.symbolic import Tensor, floats
from pymc_rppi.data import as_compositions, check_fittable
from pymc_rppi.errors import InputError, name_some, warn
from pymc_rppi.estimators import Estimate


def default_priors(data: Any, dims: str | None = None) -> tuple[Tensor, Tensor]:
    """Add weakly informative priors for `A` and `beta` to the current model.

    ``A = -S (C + N) S``. S is diagonal and log-normal (sd 1.5) around ``exp(-1)`` over each part's root
    mean square, so **its scale comes from the data**. C is an LKJ(2) correlation matrix. N is zero on the
    diagonal and log-normal (median ``exp(-1.5)``, sd 1.5) off it, which lets parts exclude each other
    strongly. ``beta + 1`` is log-normal (median 1, sd 1.5).

    This keeps ``u' A u <= 0`` on the whole simplex. It rules out far modes, and with them any tilt
    *towards* large values of a part.

    Parameters
    ----------
    data : Compositions, DataFrame, array or Estimate
        Gives the names and the scale. With a robust `ScoreMatching`, pass the robust estimate: then the
        samples that it drops do not set the scale.
    dims : str, optional
        A dimension of the model, such as "group". Each of its entries gets an independent set.

    Returns
    -------
    A, beta : tensors
        Deterministics named "A" and "beta", over the dimensions "part" and "other_part". The free variables
        are "A_scale" (S), "A_partial" (C's partial correlations, mapped to (0, 1)), "A_exclusion" (N) and
        "alpha". A nested ``pm.Model("name")`` gives them all a prefix.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> with pm.Model():
    ...     A, beta = rp.default_priors(rp.example_data())
    >>> A.eval().shape
    (4, 4)
    """
    model, fit = current_model("default_priors"), data if isinstance(data, Estimate) else None
    data = fit.data if fit else as_compositions(data)
    check_fittable(data, MAX_PARTS)
    if dims is not None and not (isinstance(dims, str) and dims in model.dim_lengths):
        raise InputError(f"dims={dims!r} is not a dimension of the model. Add it with pm.Model(coords=...).")
    prior = Prior.for_estimate(fit) if fit else Prior.for_proportions(data.proportions)
    names, lead = data.parts[:-1], (dims,) if dims else ()
    mu, width = (prior.split(floats(values).data) for values in (prior.location, prior.width))
    part, other_part = _dimension(model, "part", names), _dimension(model, "other_part", names)
    d, eye = prior.d, floats(np.eye(prior.d))

    scale = pm.LogNormal("A_scale", mu[0], width[0], dims=(*lead, part))
    scale.tag.rppi_prior = prior
    M = eye
    if d > 1:
        pair = _dimension(model, "pair", pair_labels(names))
        partial = pm.Beta("A_partial", width[1], width[1], dims=(*lead, pair))
        exclusion = pm.LogNormal("A_exclusion", mu[2], width[2], dims=(*lead, pair))
        # Row i of C's Cholesky factor breaks a stick of length one with its partial correlations.
        log_kept = _below_diagonal(pt.log(4 * partial * (1 - partial)) / 2, d)
        L = (_below_diagonal(2 * partial - 1, d) + eye) * pt.exp(pt.cumsum(log_kept, axis=-1) - log_kept)
        N = _below_diagonal(exclusion, d)
        M = (L[..., :, None, :] * L[..., None, :, :]).sum(axis=-1) + N + N.mT
    alpha = pm.LogNormal("alpha", mu[3], width[3], dims=(*lead, part))
    A = -M * (scale[..., :, None] * scale[..., None, :])
    A = pt.specify_shape(A, (*[None] * len(lead), d, d))
    beta = pt.specify_shape(alpha - 1, (*[None] * len(lead), d))
    return (
        pm.Deterministic("A", A, dims=(*lead, part, other_part)),
        pm.Deterministic("beta", beta, dims=(*lead, part)),
    )


def warn_if_scaled_by_outliers(A: Tensor, fit: Estimate) -> None:
    """A likelihood from score matching is too flat near ``A = 0`` to overcome such a prior."""
    for prior in filter(None, (getattr(node.tag, "rppi_prior", None) for node in ancestors([A]))):
        gap = (Prior.for_estimate(fit).location - prior.location)[: prior.d]
        if fit.outliers and (gap > 1).any():
            warn(
                f"The scale of default_priors for {name_some(np.array(fit.parts[:-1])[gap > 1])} was set by samples that "
                "the robust fit drops, which pulls A towards 0. Use fit = rp.robust_alr_sme(data, ...), then "
                "rp.default_priors(fit) and observed=fit."
            )


def current_model(purpose: str) -> Any:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError(f"{purpose} adds to a model: call it inside 'with pm.Model():'.")
    return model


def _below_diagonal(pairs: Tensor, d: int) -> Tensor:
    position = np.zeros((d, d), dtype=int)
    position.T[np.triu_indices(d, 1)] = np.arange(d * (d - 1) // 2)
    spread = pt.take(pairs, position.ravel(), axis=-1).reshape((*tuple(pairs.shape)[:-1], d, d))
    return spread * floats(np.tri(d, k=-1))


def _dimension(model: Any, name: str, labels: Sequence[str]) -> str:
    """Register a dimension, under a longer name if the model uses this one for something else."""
    while name in model.named_vars or (name in model.coords and tuple(model.coords[name] or ()) != tuple(labels)):
        name = f"rppi_{name}"
    if name not in model.coords:
        model.add_coord(name, labels)
    return name
