"""The default prior, for users' own models."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_rppi.bayes.latent.terms import PRIORS, Prior
from pymc_rppi.bayes.part_order import tag_parts
from pymc_rppi.bayes.priors.normal import NormalPrior
from pymc_rppi.bayes.priors.pairwise import PairwisePrior
from pymc_rppi.bayes.priors.terms import Term
from pymc_rppi.bayes.priors.wide import ENTRY_SD, WidePrior
from pymc_rppi.bayes.tensors import Tensor, floats
from pymc_rppi.data import as_compositions, check_fittable
from pymc_rppi.density.parameters import entry_labels, entry_order
from pymc_rppi.density.power import check_power, powered
from pymc_rppi.errors import InputError
from pymc_rppi.limits import POSTERIOR_PARTS


def default_priors(
    data: Any, kind: str = "bounded", dims: str | None = None, power: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Add priors for `A` and `beta` to the current model. **Their scale comes from the data.**

    The "bounded" prior is for `RPPIMultinomial` and `RPPI`. It is ``A = -S (C + N) S``. S is diagonal and
    log-normal (sd 1.5) around ``exp(-1)`` over each part's root mean square. C is an LKJ(2) correlation
    matrix. N is log-normal (median ``exp(-1.5)``, sd 1.5) off the diagonal, which lets parts exclude each
    other strongly. ``beta + 1`` is log-normal (median 1, sd 1.5). This keeps ``u' A u <= 0`` on the simplex,
    so it rules out far modes, and with them any tilt towards large values of a part.

    The "pairwise" prior, which `sample_latent` uses, has the same form. One variable for each pair of parts
    gives both its partial correlation in C and its entry of N. It samples much faster, allows a nearly
    singular `A` more readily, and lets a long-tailed part, whose S is near 0, still exclude others.

    The "normal" prior has no such bound, and suits a few parts that each take a few percent. An entry of
    `A` times its two parts' sds is normal around 0, with an sd of 1 on the diagonal and 0.09 off it. It
    allows far modes, so sample with `sample`, which looks for them, and do not simulate from it.

    The "wide" prior is for `ScoreMatching`, whose calibration assumes a flat one. Entries of `A` are normal,
    with an sd of 100 over the product of the two parts' sds, and ``beta + 1`` is half-normal with an sd of at
    least 30. It allows far modes, so do not simulate from it.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Gives the names and the scale. At most 21 parts. Observed data that have the same names in another
        order are refused.
    kind : {"bounded", "pairwise", "normal", "wide"}
    dims : str, optional
        A dimension of the model, such as "group". Each of its entries gets an independent set.
    power : {1, 0.5}
        That of the likelihood. With 0.5, the scale of `A` comes from the square roots of the shares.

    Returns
    -------
    A, beta : tensors
        Deterministics named "A" and "beta", over the dimensions "part" and "other_part". The free variables
        are "alpha", and either "A_scale" (S), "A_partial" (C's partial correlations, mapped to (0, 1)) and
        "A_exclusion" (N); "A_scale" and "A_pair"; or "A_entries". A nested ``pm.Model("name")`` gives them
        all a prefix.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> with pm.Model():
    ...     A, beta = rp.default_priors(rp.example_data())
    >>> A.type.shape
    (4, 4)
    """
    model, data = current_model("default_priors"), as_compositions(data)
    power = check_power(power)
    check_fittable(data, POSTERIOR_PARTS, uses_totals=True)
    if not isinstance(kind, str) or kind not in (*PRIORS, "wide"):
        raise InputError(f"kind must be 'bounded', 'pairwise', 'normal' or 'wide', not {kind!r}.")
    if dims is not None and not (isinstance(dims, str) and dims in model.dim_lengths):
        raise InputError(f"dims={dims!r} is not a dimension of the model. Add it with pm.Model(coords=...).")
    names, lead = data.parts[:-1], (dims,) if dims else ()
    earlier = len(model.free_RVs)
    if kind == "wide":
        by_part = (*lead, _dimension(model, "part", names))
        by_entry = (*lead, _dimension(model, "entry", entry_labels(names)))
        A, alpha = _wide(WidePrior.for_proportions(data.proportions, power=power), by_part, by_entry)
        A, beta = _named(A, alpha, names, by_part)
    else:
        A, beta = add_prior(PRIORS[kind].for_proportions(powered(data.proportions, power)), names, lead)
    tag_parts([A, beta, *model.free_RVs[earlier:]], data.parts)
    A.tag.rppi_power = power
    return A, beta


def add_terms(terms: Iterable[Term], dims: Mapping[str, tuple[str, ...]] | None = None) -> dict[str, Tensor]:
    """Add a variable for each term. `dims` gives the model's dimensions for each of the terms' own."""
    variables = {}
    for name, family, first, second, own in terms:
        axes = tuple(axis for dim in own for axis in (dims or {}).get(dim, (dim,)))
        variables[name] = getattr(pm, family)(
            name, floats(first).data, floats(second).data, dims=axes or None
        )
    return variables


def add_prior(prior: Prior, names: Sequence[str], lead: tuple[str, ...] = ()) -> tuple[Tensor, Tensor]:
    model, d = current_model("default_priors"), prior.d
    dims = {"part": (*lead, _dimension(model, "part", names))}
    if isinstance(prior, NormalPrior):
        dims["entry"] = (*lead, _dimension(model, "entry", entry_labels(names)))
        free = add_terms(prior.terms.by_name.values(), dims)
        free["A_entries"].tag.rppi_prior = prior
        return _named(
            _symmetric(free["A_entries"] * floats(prior.unit), d), free["alpha"], names, dims["part"]
        )
    if d > 1:
        dims["pair"] = (*lead, _dimension(model, "pair", entry_labels(names)[d:]))
    free = add_terms(prior.terms.by_name.values(), dims)
    scale = free["A_scale"]
    scale.tag.rppi_prior = prior
    M = floats(np.eye(d))
    if d > 1 and isinstance(prior, PairwisePrior):
        M = pt.add(*prior.correlations_and_exclusions(pt, scale, free["A_pair"] / (1 - free["A_pair"])))
    elif d > 1:
        partial, below = free["A_partial"], floats(np.tri(d, k=-1))
        # Row i of C's Cholesky factor breaks a stick of length one with its partial correlations.
        log_kept = _symmetric(pt.log(4 * partial * (1 - partial)) / 2, d, pairs=True) * below
        L = (_symmetric(2 * partial - 1, d, pairs=True) * below + M) * pt.exp(
            pt.cumsum(log_kept, -1) - log_kept
        )
        exclusions = _symmetric(free["A_exclusion"], d, pairs=True) * (1 - M)
        M = (L[..., :, None, :] * L[..., None, :, :]).sum(axis=-1) + exclusions
    return _named(-M * (scale[..., :, None] * scale[..., None, :]), free["alpha"], names, dims["part"])


def _named(A: Tensor, alpha: Tensor, names: Sequence[str], by_part: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    d, unknown = len(names), [None] * (len(by_part) - 1)
    other_part = _dimension(current_model("default_priors"), "other_part", names)
    return (
        pm.Deterministic("A", pt.specify_shape(A, (*unknown, d, d)), dims=(*by_part, other_part)),
        pm.Deterministic("beta", pt.specify_shape(alpha - 1, (*unknown, d)), dims=by_part),
    )


def _wide(prior: WidePrior, by_part: tuple[str, ...], by_entry: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    entries = pm.Normal("A_entries", floats(0.0), floats(ENTRY_SD), dims=by_entry)
    entries.tag.rppi_prior = prior
    return _symmetric(entries * floats(prior.unit), prior.d), pm.HalfNormal(
        "alpha", floats(prior.alpha_sd), dims=by_part
    )


def current_model(purpose: str) -> Any:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError(f"{purpose} adds to a model: call it inside 'with pm.Model():'.")
    return model


def _symmetric(entries: Tensor, d: int, pairs: bool = False) -> Tensor:
    """Matrices from their entries in the paper's order. From `pairs` alone, the diagonal is arbitrary."""
    i, j = entry_order(d)
    position = np.zeros((d, d), dtype=int)
    position[i, j] = position[j, i] = np.maximum(np.arange(len(i)) - d * pairs, 0)
    return pt.take(entries, position.ravel(), axis=-1).reshape((*tuple(entries.shape)[:-1], d, d))


def _dimension(model: Any, name: str, labels: Sequence[str]) -> str:
    """Register a dimension, under a longer name if the model uses this one for something else."""
    while name in model.named_vars or (
        name in model.coords and tuple(model.coords[name] or ()) != tuple(labels)
    ):
        name = f"rppi_{name}"
    if name not in model.coords:
        model.add_coord(name, labels)
    return name
