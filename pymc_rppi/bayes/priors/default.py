"""The default prior, for users' own models."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_rppi.bayes.latent.terms import PRIORS, Prior
from pymc_rppi.bayes.part_order import tag_parts
from pymc_rppi.bayes.priors.pairwise import PairwisePrior
from pymc_rppi.bayes.priors.pairwise_op import matrix_of_variables
from pymc_rppi.bayes.priors.terms import Term
from pymc_rppi.bayes.priors.wide import ENTRY_SD, WidePrior
from pymc_rppi.bayes.tensors import Tensor, floats
from pymc_rppi.data import as_compositions, check_fittable
from pymc_rppi.density.parameters import entry_labels, entry_order
from pymc_rppi.density.power import check_power, powered
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import one_of
from pymc_rppi.limits import POSTERIOR_PARTS


def default_priors(
    data: Any, kind: str = "pairwise", dims: str | None = None, power: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Add priors for `A` and `beta` to the current model. **Their scale comes from the data.**

    The "pairwise" prior is that of `sample_latent`, and is for `RPPIMultinomial` and `RPPI`. It keeps
    ``u' A u <= 0`` on the simplex, so it rules out far modes, and with them any tilt towards large values of
    a part. The root of each part's own entry is log-normal (sd 1.5) around ``exp(-1)`` over the part's root
    mean square, and ``beta + 1`` is log-normal (median ``exp(-1)``, sd 2).

    The "normal" prior has no such bound, and suits a few parts that each take a few percent. An entry of
    `A` times its two parts' sds is normal around 0, with an sd of 1 on the diagonal and 0.09 off it. It
    allows far modes, so sample with `sample`, which looks for them.

    The "wide" prior is for `ScoreMatching`, whose calibration assumes a flat one. Entries of `A` are normal,
    with an sd of 100 over the product of the two parts' sds, and ``beta + 1`` is half-normal with an sd of at
    least 30. It allows far modes, so do not simulate from it.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Gives the names and the scale. At most 21 parts. Observed data that have the same names in another
        order are refused.
    kind : {"pairwise", "normal", "wide"}
    dims : str, optional
        A dimension of the model, such as "group". Each of its entries gets an independent set.
    power : {1, 0.5}
        That of the likelihood. With 0.5, the scale of `A` comes from the square roots of the shares.

    Returns
    -------
    A, beta : tensors
        Deterministics named "A" and "beta", over the dimensions "part" and "other_part". The free variables
        are "concentration", which is ``beta + 1``, and either "A_scale" and "A_pair", or "A_entries". A
        nested ``pm.Model("name")`` gives them all a prefix.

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
    one_of(kind, "kind", (*PRIORS, "wide"))
    if dims is not None and not (isinstance(dims, str) and dims in model.dim_lengths):
        raise InputError(f"dims={dims!r} is not a dimension of the model. Add it with pm.Model(coords=...).")
    if kind == "wide":
        prior: Prior | WidePrior = WidePrior.for_proportions(data.proportions, power=power)
    else:
        prior = PRIORS[kind].for_proportions(powered(data.proportions, power))
    A, beta = add_prior(prior, data.parts, (dims,) if dims else ())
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


def add_prior(
    prior: Prior | WidePrior, parts: Sequence[str], lead: tuple[str, ...] = ()
) -> tuple[Tensor, Tensor]:
    """`A` and `beta`, with a set for each entry of the `lead` dimensions."""
    model, d, names = current_model("default_priors"), prior.d, parts[:-1]
    labels = {"part": names, "entry": entry_labels(names), "pair": entry_labels(names)[d:]}

    def dims(name: str) -> tuple[str, ...]:
        return (*lead, _dimension(model, name, labels[name]))

    if isinstance(prior, WidePrior):
        free = {
            "A_entries": pm.Normal("A_entries", floats(0.0), floats(ENTRY_SD), dims=dims("entry")),
            "concentration": pm.HalfNormal("concentration", floats(prior.alpha_sd), dims=dims("part")),
        }
    else:
        terms = prior.terms.by_name.values()
        free = add_terms(terms, {term.dims[0]: dims(term.dims[0]) for term in terms})
    if isinstance(prior, PairwisePrior):
        matrix = matrix_of_variables(prior, free["A_scale"], free.get("A_pair"))
    else:
        matrix = _symmetric(free["A_entries"] * floats(prior.unit), d)
    unknown, both = [None] * len(lead), (*dims("part"), _dimension(model, "other_part", names))
    A = pm.Deterministic("A", pt.specify_shape(matrix, (*unknown, d, d)), dims=both)
    beta = pm.Deterministic(
        "beta", pt.specify_shape(free["concentration"] - 1, (*unknown, d)), dims=both[:-1]
    )
    for variable in free.values():
        variable.tag.rppi_prior = prior
    tag_parts([A, beta, *free.values()], parts)
    return A, beta


def current_model(purpose: str) -> Any:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError(f"{purpose} adds to a model: call it inside 'with pm.Model():'.")
    return model


def _symmetric(entries: Tensor, d: int) -> Tensor:
    """Matrices from their entries in the paper's order."""
    i, j = entry_order(d)
    position = np.zeros((d, d), dtype=int)
    position[i, j] = position[j, i] = np.arange(len(i))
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
