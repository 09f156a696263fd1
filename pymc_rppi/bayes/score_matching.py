"""Score matching as a generalised-Bayes likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_rppi.bayes.likelihood_tag import Likelihood, name_of
from pymc_rppi.bayes.part_order import check_part_order
from pymc_rppi.bayes.priors.default import current_model
from pymc_rppi.bayes.priors.tags import check_prior_power, prior_kinds
from pymc_rppi.bayes.random_variable import as_parameters
from pymc_rppi.bayes.sums import node_sums
from pymc_rppi.bayes.tensors import Computed, Tensor, floats, is_fixed, row_groups, value_of, while_unchanged
from pymc_rppi.data import Compositions, align, as_compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError, RPPIError
from pymc_rppi.estimators import Estimate, robust_alr_sme
from pymc_rppi.estimators.estimate import own_weights, power_with, solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.uncertainty.calibration import (
    DEFAULT_CALIBRATION,
    check_calibration,
    score_likelihood,
)
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood
from pymc_rppi.formula.design import Design, design_for
from pymc_rppi.formula.link import by_part


def ScoreMatching(
    name: str,
    A: Any,
    beta: Any,
    observed: Any,
    c: float | str = 0.0,
    concentrated: Any = "auto",
    calibration: str | float = DEFAULT_CALIBRATION,
    groups: Any = None,
    random_seed: Any = None,
    *,
    weighting: str = "auto",
    beta_ref: Any = 0.0,
    power: float | None = None,
    formula: str | None = None,
    coef: Any = None,
    coef_ref: Any = None,
) -> Tensor:
    """Add the ALR score-matching loss, plain or robust, to the current model as a generalised likelihood.

    It is a Gaussian about the estimate, on scales that the bootstrap chooses and with the bias that it finds
    removed. So it needs no normalizer, takes zeros as they are, and costs the same for any number of samples.
    It is a ``pm.Potential``: a loss is not a log likelihood, so it yields no predictive draws and must not
    enter LOO or a Bayes factor. Keeping ``beta > -1`` is left to the prior. Give `A` a prior that is broad on
    its own scale, not on the log scale, or the posterior is dragged towards 0. In small samples the
    posterior is skewed, and ``target_accept=0.95`` avoids divergences.

    Parameters
    ----------
    name : str
    A : tensor of shape (p-1, p-1) or (n, p-1, p-1)
    beta : tensor of shape (p-1,) or (n, p-1)
        With a set for each group, pass ``A[group]`` and ``beta[group]``. Each group is fitted on its own,
        so each needs enough samples.
    observed : Compositions, DataFrame, array, pm.Data or Estimate
        Counts or proportions. An `Estimate` brings its own data, root and settings.
    c, concentrated, weighting
        As for `robust_alr_sme`; 0 is the plain estimator.
    calibration : {"bootstrap", "sandwich", "lyddon"} or float
        Where the Gaussian's covariance comes from, or a learning rate for the summed loss.
    groups : array of shape (n,), optional
        Each row's group, for when the graph of `A` and `beta` does not show it. Rows of one group must
        have the same parameters, so a covariate that varies within a group is refused.
    random_seed : int, optional
        For the bootstrap. By default the model is the same each time it is built.
    beta_ref : float, "free" or tensor
        The reference's exponent. A number is held. "free" is estimated and integrated out. A random variable
        of the model, shared or one for each group, is estimated and enters the likelihood.
    power : {1, 0.5}, optional
        As for `alr_sme`. By default it is that of the `Estimate`, or 1.
    formula : str, optional
        Covariates from the metadata, as for `latent_model`. An `Estimate` brings its own. `beta` is then that
        of the average covariates, and the calibration is the sandwich.
    coef : tensor of shape (terms, p-1)
        With a formula, the coefficients in the covariates' own units, under your own prior. It may be by
        part and term instead, if its shape or its dimension "part" shows that.
    coef_ref : tensor of shape (terms,), optional
        Those of the reference's exponent. By default they are integrated out.

    Returns
    -------
    tensor
        The potential.

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data, Statistics and
    Computing, doi:10.1007/s11222-024-10412-w.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> data = rp.example_data()
    >>> with pm.Model():
    ...     A, beta = rp.default_priors(data, kind="wide")
    ...     loss = rp.ScoreMatching("sm", A=A, beta=beta, observed=data, c=0.7, concentrated=2)
    """
    current_model("ScoreMatching")
    check_calibration(calibration)
    changing = isinstance(observed, Variable)
    if changing and not is_fixed(observed):
        raise InputError("ScoreMatching needs observed data or pm.Data, not a random variable.")
    fit = observed if isinstance(observed, Estimate) else None
    data = fit.data if fit else as_compositions(value_of(observed) if changing else observed)
    check_part_order(A, beta, data)
    check_prior_power(A, power := power_with(fit, power))
    design, slopes = _covariates(fit, data, formula, coef, coef_ref)
    tag = Likelihood.of(data, A, beta, beta_ref, power, (fit.c if fit else c) != 0)._replace(
        coef=name_of(coef),
        coef_ref=name_of(coef_ref),
        design=design,
        table=data.to_frame().to_numpy(),
        weights=own_weights(fit) if fit else None,
    )
    A, beta, _, reference = as_parameters(
        A, beta, None, 0.0 if isinstance(beta_ref, str) else beta_ref, len(data.parts)
    )
    if modelled := not is_fixed(reference):
        beta_ref = "free"
    elif isinstance(beta_ref, Variable):
        raise InputError(
            "beta_ref must be a number, 'free' or a random variable, and not pm.Data or a fixed tensor."
        )
    if fit and beta_ref not in (0, "free" if solved_of(fit).estimator.free_reference else fit.beta_ref):
        raise InputError(
            f"The Estimate was not fitted with beta_ref={beta_ref!r}. Fit it so, or pass the data."
        )
    pi, group, keys = _by_group(A, beta, reference if modelled else None, groups, data)
    if group is not None and (fit or design):
        raise InputError(
            "An Estimate or a formula has one A and one beta. With groups, pass the data and no formula."
        )
    pi = pt.concatenate([pi[0], *slopes])[None] if slopes else pi
    options = {"weighting": weighting, "beta_ref": beta_ref, "power": power, "formula": design}
    estimate = partial(robust_alr_sme, c=c, concentrated=concentrated, **options)
    likelihood = partial(_likelihood, estimate, calibration, random_seed, modelled, coef_ref is not None)
    solve = partial(_tables, group=group, likelihood=likelihood)
    q = len(data.parts) * (len(data.parts) + 1) // 2
    q += modelled - 1
    if changing:
        shape = (1 if group is None else group.max() + 1, q + 2, q)
        refit = Computed(partial(_refit, solve=solve, group=group), pytensor.config.floatX)
        table, present = refit(shape, observed), refit.now(shape, value_of(observed))
    else:
        present = solve(fit or data)
        table = floats(present)
    if prior_kinds(A) & {"pairwise"}:
        _refuse_if_weak(present, data.parts)
    potential = _potential(name, table, while_unchanged(pi, keys))
    potential.tag.rppi_likelihood = tag
    return potential


def _covariates(
    fit: Estimate | None, data: Compositions, formula: str | None, coef: Any, coef_ref: Any
) -> tuple[Design | None, list[Tensor]]:
    """The design, and the coefficients as vectors in the likelihood's order."""
    if fit and formula is not None:
        raise InputError("An Estimate brings its own settings. Give the formula to the estimator instead.")
    design = fit.design if isinstance(fit, RegressionEstimate) else design_for(data, formula)
    if design is None:
        if coef is not None or coef_ref is not None:
            raise InputError("coef and coef_ref need a formula, or an Estimate that has one.")
        return None, []
    shape = len(design.terms), len(data.parts) - 1
    wanted = f"a row for each of {name_some(design.terms)}, and a column for each part but the reference"
    if coef is None:
        raise InputError(f"With a formula, give coef a prior. It needs {wanted}.")
    model, tensor = current_model("ScoreMatching"), floats(coef)
    dims = model.named_vars_to_dims.get(name_of(coef), ())
    own = tuple(pt.shape(tensor).eval(mode="FAST_COMPILE"))
    if by_part(dims, own, shape):
        tensor, own, dims = tensor.T, own[::-1], dims[::-1]
    if own != shape:
        raise InputError(f"coef has the shape {own}, and needs {shape}: {wanted}.")
    for dim, names in zip(dims, (design.terms, data.parts[:-1]), strict=False):
        if (
            sorted(labels := tuple(map(str, model.coords.get(dim) or ()))) == sorted(names)
            and labels != names
        ):
            raise InputError(f"The dimension '{dim}' of coef must be in the order {name_some(names, 50)}.")
    of_reference = [] if coef_ref is None else [pt.specify_shape(pt.ravel(floats(coef_ref)), shape[:1])]
    return design, [tensor.ravel(), *of_reference]


def _potential(name: str, table: Tensor, pi: Tensor) -> Tensor:
    """The log density of `ScoreLikelihood`, summed over groups: each has a `_table` and a row of `pi`."""
    center, bend, root = table[:, 0], table[:, 1], table[:, 2:]
    is_bent = bend > 0
    bent = pt.switch(is_bent, pt.arcsinh(bend * pi) / pt.switch(is_bent, bend, 1), pi)
    residual = (root * (bent - center)[:, None, :]).sum(axis=-1)
    return pm.Potential(name, -((residual**2).sum() + pt.log1p((bend * pi) ** 2).sum()) / 2)


def _table(likelihood: ScoreLikelihood) -> Array:
    center, root, bend, _ = likelihood
    return np.vstack([center, bend, root, np.zeros((len(center) - len(root), len(center)))])


def _natural(A: Tensor, beta: Tensor, beta_ref: Tensor) -> Tensor:
    reference = [] if beta_ref is None else [beta_ref[..., None] + 1]
    return node_sums.join(node_sums.entries(A, A.type.shape[-1]), beta + 1, *reference)


def _refuse_if_weak(tables: Array, parts: tuple[str, ...]) -> None:
    """A prior on the log scale needs a likelihood that keeps each diagonal entry of A five sds from 0."""
    weak = np.zeros(len(parts) - 1, dtype=bool)
    for table in tables.astype(float):
        sd = ScoreLikelihood(table[0], table[2:], table[1], "").sd
        weak |= (table[0] > -5 * sd)[: len(weak)]
    if weak.any():
        raise InputError(
            f"The data say little about A for {name_some(np.array(parts[:-1])[weak])}, and there the "
            "pairwise default prior drags a score-matching posterior towards A = 0, far outside its "
            "calibration. Use rp.default_priors(data, kind='wide') with ScoreMatching."
        )


def _by_group(
    A: Tensor, beta: Tensor, beta_ref: Tensor, groups: Any, data: Compositions
) -> tuple[Tensor, Any, list[Tensor]]:
    """The parameter vector of each group, each row's group, and the fixed tensors that decide them."""
    pi, n = _natural(A, beta, beta_ref), len(data)
    if pi.ndim <= 2 and all(pi.type.broadcastable[:-1]) and groups is None:
        return pi.reshape((1, -1)), None, []
    found = None
    if pi.ndim == 2 and groups is None:
        cores = ((A, 2), (beta, 1), (beta_ref, 0))
        found = row_groups([tensor for tensor, core in cores if tensor is not None and tensor.ndim > core])
    elif pi.ndim == 2:
        codes = pd.factorize(np.ravel(align(groups, data, "groups")), use_na_sentinel=False)[0]
        # A covariate in pm.Data could later be made to vary within a group.
        shared = [node for node in ancestors([pi]) if isinstance(node, TensorSharedVariable)]
        keys = [node for node in shared if node.get_value(borrow=True).shape[:1] == (n,)]
        found = np.unique(codes, return_index=True)[1], codes, keys
    if found is None or len(found[1]) != n or pi.type.shape[0] not in (None, n):
        raise InputError(
            f"Batched parameters need one set for each of the {n} rows, shared within groups: pass "
            "A[group] and beta[group], with group an array of integers. If they are built in another way, "
            "pass groups= too."
        )
    first, group, keys = found
    if len(first) == n:
        raise InputError(
            "Each row has its own parameters, and ScoreMatching fits one set to each group of rows. For a "
            "continuous covariate, give formula= and coef=."
        )
    if groups is not None:
        _check_shared(pi, first[group], data)
    return pt.specify_shape(pi, (n, None))[first], group, keys


def _check_shared(pi: Tensor, leader: Array, data: Compositions) -> None:
    """Refuse parameters that differ from those of each row's `leader`, at random values of the variables."""
    model, rng = current_model("ScoreMatching"), np.random.default_rng(0)
    [pi] = model.replace_rvs_by_values([pi])
    values = [node for node in ancestors([pi]) if node in model.value_vars]
    evaluate = pytensor.function(values, pi, mode=pytensor.compile.Mode("py", None))
    start = model.initial_point()

    def near(x: Array) -> Array:
        moved = x + rng.uniform(-0.5, 0.5, x.shape) if x.dtype.kind == "f" else rng.integers(2, size=x.shape)
        return np.asarray(moved, x.dtype)

    for _ in range(10):
        with np.errstate(all="ignore"):
            rows = evaluate(*(near(start[value.name]) for value in values))
        if len(rows) != len(data):
            raise InputError(
                f"There are {len(rows)} sets of parameters for {len(data)} rows. Give one for each row."
            )
        rounding = 100 * np.finfo(rows.dtype).eps
        differs = ~np.isclose(rows, rows[leader], rounding, rounding, equal_nan=True).all(axis=1)
        if differs.any():
            row = differs.argmax()
            raise InputError(
                f"Samples {name_some([data.samples[leader[row]], data.samples[row]])} are in one group but "
                "have different parameters. ScoreMatching fits one set to each group, so a covariate that "
                "varies within a group would be ignored. Give formula= and coef= instead."
            )


def _likelihood(
    estimate: Callable[[Compositions], Estimate],
    calibration: Any,
    seed: Any,
    with_beta_ref: bool,
    with_coef_ref: bool,
    source: Compositions | Estimate,
) -> ScoreLikelihood:
    """What was estimated, but is no variable of the model, is integrated out."""
    fit = source if isinstance(source, Estimate) else estimate(source)
    found, estimator = score_likelihood(fit, calibration, seed), solved_of(fit).estimator
    unwanted = [estimator.layout.size - 1] * (estimator.free_reference and not with_beta_ref)
    if isinstance(fit, RegressionEstimate) and not with_coef_ref:
        unwanted += range(len(found.center) - len(fit.coef_ref), len(found.center))
    return found.without(unwanted) if unwanted else found


def _tables(source: Any, group: Any, likelihood: Callable[[Any], ScoreLikelihood]) -> Array:
    if group is None:
        return _table(likelihood(source))[None]
    tables = []
    for k in range(group.max() + 1):
        rows = np.flatnonzero(group == k)
        try:
            tables.append(_table(likelihood(source.take(group == k))))
        except RPPIError as error:
            raise type(error)(f"In the group of row {rows[0]}, which has {len(rows)} rows: {error}") from None
    return np.array(tables)


def _refit(shape: tuple[int, ...], values: Array, solve: Any, group: Any) -> Array:
    if group is not None and len(group) != len(values):
        raise InputError(
            "pm.Data has changed its number of rows under a grouped ScoreMatching. Build it again."
        )
    return solve(as_compositions(values))
