"""Counts from an RPPI composition that is integrated out."""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc import DirichletMultinomial
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.rewriting import logprob_rewrites_db
from pytensor.gradient import disconnected_grad
from pytensor.graph import Apply, Variable, clone_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out

from pymc_rppi.bayes.latent.counts import check_size
from pymc_rppi.bayes.likelihood_tag import Likelihood
from pymc_rppi.bayes.part_order import check_part_order
from pymc_rppi.bayes.priors.tags import check_prior_power
from pymc_rppi.bayes.quadrature import Quadrature
from pymc_rppi.bayes.random_variable import (
    CompositionRV,
    as_parameters,
    cell,
    observed_values,
    typical_composition,
)
from pymc_rppi.bayes.sums.count_graphs import default_quadrature, has_one, log_probabilities
from pymc_rppi.bayes.sums.node_sums import join
from pymc_rppi.bayes.sums.node_uses import Owner, chosen_nodes
from pymc_rppi.bayes.sums.parameter_probe import ParameterProbe
from pymc_rppi.bayes.tensors import (
    Computed,
    Tensor,
    floats,
    is_constant,
    is_fixed,
    value_of,
    while_unchanged,
    whole_data,
)
from pymc_rppi.data import Compositions, align
from pymc_rppi.density.batches import distinct_parameters, draw_batch
from pymc_rppi.density.maximum import may_have_far_mode
from pymc_rppi.density.parameters import Array, as_numbers
from pymc_rppi.density.power import check_power, check_same_power
from pymc_rppi.errors import InputError, warn
from pymc_rppi.integration.multinomial import OUTLIER_SHAPE
from pymc_rppi.integration.normalizer import count_logp
from pymc_rppi.integration.protocol import Integrator


class RPPIMultinomialRV(CompositionRV):
    name = "rppi_multinomial"
    extended_signature = "[rng],[size],(d,d),(d),(d),(),(),()->[rng],(p)"
    _print_name = ("RPPIMultinomial", "\\operatorname{RPPIMultinomial}")
    draws_counts = True

    settings = (*CompositionRV.settings, "named", "any_totals", "probe")
    named = False  # a model's own variable, and no component of another
    any_totals = False  # whether the logp takes the totals from its value
    probe: ParameterProbe | None = None

    def probed(self, *params: Tensor) -> ParameterProbe | None:
        A, beta, _, beta_ref = params[:4]
        return self.probe or (ParameterProbe(A, beta, beta_ref, self.power) if self.named else None)

    @staticmethod
    def draw(shape: tuple[int, ...], seed: Array, power: float, *params: Array) -> np.ndarray:
        rng, (*density, n, outlier_share) = np.random.default_rng(int(seed)), params
        u = draw_batch(shape[:-1], rng, power, *density)
        if outlier_share.any():
            outlying = rng.random(shape[:-1]) < outlier_share
            u[outlying] = rng.dirichlet(np.full(shape[-1], OUTLIER_SHAPE), np.count_nonzero(outlying))
        return rng.multinomial(np.broadcast_to(n, shape[:-1]), u)


class RPPIMultinomial(Discrete):
    r"""Multinomial counts whose probabilities follow an RPPI distribution, and are integrated out.

    .. math:: p(x \mid A, \beta, n) = \int \text{Mult}(x \mid n, u) \, \text{RPPI}(u \mid A, \beta) \, du.

    Its support is the vectors of whole numbers that sum to `n`, zeros included. At ``A = 0`` it is the
    Dirichlet-multinomial. With free parameters the integral is a sum over fixed nodes, which
    `sample` places and checks. With fixed ones it is `count_logp`.

    Parameters
    ----------
    A : tensor of shape (..., p-1, p-1)
    beta : tensor of shape (..., p-1)
        As for `RPPI`. With a set for each group, pass ``A[group]`` and ``beta[group]``.
    n : int or tensor of shape (...), optional
        The totals. By default draws have those of `observed`, and the logp takes any.
    quadrature : Quadrature, optional
        The nodes. By default they are placed by `observed`. They are usually local ones if there is one
        `A`, and draws from its prior show no far mode.
    beta_ref : tensor of shape (...)
        The exponent of the reference part, above -1.
    outlier_share : tensor of shape (...), optional
        The chance that a row's composition is Dirichlet(1/2, ..., 1/2) instead.
    power : {1, 0.5}
        As for `RPPI`.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> data = rp.example_data()
    >>> with pm.Model():
    ...     A, beta = rp.default_priors(data)
    ...     x = rp.RPPIMultinomial("x", A=A, beta=beta, n=data.totals, observed=data.counts)
    """

    rv_type = RPPIMultinomialRV
    rv_op = RPPIMultinomialRV.rv_op

    def __new__(
        cls, name: str, A: Any, beta: Any, n: Any = None, *, observed: Any = None, **kwargs: Any
    ) -> Tensor:
        check_part_order(A, beta, observed)
        robust, power = kwargs.get("outlier_share") is not None, check_power(kwargs.get("power", 1))
        tag = Likelihood.of(observed, A, beta, kwargs.get("beta_ref", 0.0), power, robust)
        counts: Array | None
        if isinstance(observed, Compositions):
            counts = observed.require_counts("RPPIMultinomial")
            n = align(n, observed, "n")
            beta = _by_name(beta, observed)
        else:
            counts = None if observed is None else observed_values(observed)
        A, beta, _, beta_ref = as_parameters(A, beta, None, kwargs.get("beta_ref", 0.0), _parts_in(counts))
        if not is_fixed(A, beta, beta_ref):
            _refuse_minibatch(observed)
        if counts is not None:
            _check_counts(counts, counts.sum(axis=-1) if n is None else observed_values(n), observed)
            observed = observed if isinstance(observed, Variable) else counts.astype("int64")
            if not is_fixed(A, beta, beta_ref):
                check_size(counts.reshape(-1, counts.shape[-1]))
                probe = ParameterProbe(A, beta, beta_ref, power)
                _check_local_nodes(kwargs.get("quadrature"), probe, A)
        if n is None and observed is not None:
            n, kwargs["any_totals"] = observed.sum(axis=-1), True
        variable = super().__new__(cls, name, A, beta, n, observed=observed, named=True, **kwargs)
        variable.tag.rppi_likelihood = tag
        return variable

    @classmethod
    def dist(
        cls,
        A: Any,
        beta: Any,
        n: Any,
        quadrature: Quadrature | None = None,
        beta_ref: Any = 0.0,
        outlier_share: Any = None,
        power: float = 1.0,
        **kwargs: Any,
    ) -> Tensor:
        if n is None:
            raise InputError("RPPIMultinomial needs the totals n, or observed counts to take them from.")
        if not isinstance(n, Variable):
            n = as_numbers(n, "n")
            if ((n < 0) | (n != np.round(n))).any():
                raise InputError("The totals n must be whole numbers of at least 0.")
        if not (quadrature is None or isinstance(quadrature, Quadrature | Integrator)):
            raise InputError(f"quadrature must be a rp.Quadrature, not {quadrature!r}.")
        check_prior_power(A, power := check_power(power))
        if isinstance(quadrature, Quadrature):
            check_same_power(quadrature.power, power, "The Quadrature")
        if not isinstance(outlier_share, Variable):
            outlier_share = as_numbers(0.0 if outlier_share is None else outlier_share, "outlier_share")
            if ((outlier_share < 0) | (outlier_share > 1)).any():
                raise InputError("outlier_share must lie between 0 and 1.")
        params = as_parameters(
            A, beta, None, beta_ref, quadrature.p if isinstance(quadrature, Quadrature) else None
        )
        params += [pt.as_tensor_variable(n).astype("int64"), floats(outlier_share)]
        return super().dist(params, quadrature=quadrature, power=power, **kwargs)


@_support_point.register(RPPIMultinomialRV)
def _point(op: RPPIMultinomialRV, rv: Tensor, rng: Any, size: Any, *params: Tensor) -> Tensor:
    A, beta, _, beta_ref, n, _ = params
    u = typical_composition(A, beta, beta_ref, op.power)
    lead = pt.floor(u[..., :-1] * n[..., None]).astype(rv.dtype)
    return pt.full(rv.shape, join(lead, n[..., None] - lead.sum(axis=-1, keepdims=True)), dtype=rv.dtype)


@_logprob.register(RPPIMultinomialRV)
def _logp(
    op: RPPIMultinomialRV, values: list[Tensor], rng: Any, size: Any, *params: Tensor, **kwargs: Any
) -> Tensor:
    [x], (A, beta, _, beta_ref, n, share), density = values, params, params[:4]
    outliers = not is_constant(share) or bool(value_of(share).any())
    if is_fixed(*density):
        shape = join(x, beta, A[..., 0], beta_ref[..., None]).shape[:-1]
        logp = disconnected_grad(Computed(_exact_logp, pytensor.config.floatX)(shape, op.power, x, *density))
    elif is_fixed(x):
        counts = value_of(x).astype(float)
        _check_counts(counts, None, None)
        owner, probe = Owner(op.key, counts), op.probed(*density)
        if (nodes := chosen_nodes(owner)) is None:
            _check_local_nodes(op.quadrature, probe, A)
            nodes = op.quadrature or default_quadrature(counts, density, probe, outliers, op.power)
        logp = while_unchanged(log_probabilities(owner, counts, density, nodes), [x])
    else:
        _refuse_minibatch(x)
        raise InputError(
            "With free parameters, RPPIMultinomial has a logp only for observed counts, which place its "
            "nodes. Pass observed=counts, and use pm.sample_posterior_predictive for new ones."
        )
    if outliers:
        shapes = pt.full(x.shape[-1], OUTLIER_SHAPE, pytensor.config.floatX)
        as_outlier = DirichletMultinomial.logp(x, x.sum(axis=-1), shapes).astype(logp.dtype)
        logp = pt.logaddexp(pt.log1p(-share) + logp, pt.log(share) + as_outlier)
    return check_parameters(
        logp if op.any_totals else pt.switch(pt.eq(x.sum(axis=-1), n), logp, -np.inf),
        beta > -1,
        beta_ref > -1,
        (share >= 0) & (share <= 1),
        msg="beta > -1, beta_ref > -1, 0 <= outlier_share <= 1",
    )


@node_rewriter([RPPIMultinomialRV])
def _add_probe(fgraph: Any, node: Apply) -> list[Tensor] | None:
    """The logp is given the parameters in terms of values. Before that, they still show their priors."""
    if node.op.probe or not node.op.named:
        return None
    op = copy(node.op)
    op.probe = op.probed(*clone_replace(list(op.dist_params(node))))
    return op.make_node(*node.inputs).outputs


logprob_rewrites_db.register("rppi_probe", in2out(_add_probe), "basic", position=-1, overwrite_existing=True)


def _exact_logp(shape: tuple[int, ...], power: float, x: Array, *params: Array) -> Array:
    x, result = np.broadcast_to(x, (*shape, x.shape[-1])), np.full(shape, -np.inf)
    possible = ((x >= 0) & (x == np.round(x))).all(axis=-1)
    for theta, where in distinct_parameters(shape, power, *params):
        rows = where & possible
        result[rows] = count_logp(x[rows], theta.A, theta.beta, beta_ref=theta.beta_ref, power=theta.power)
    return result


def _parts_in(counts: Array | None) -> int | None:
    return None if counts is None else counts.shape[-1] if counts.ndim else 1


def _by_name(beta: Any, data: Compositions) -> Any:
    return align(beta, data, "beta") if isinstance(beta, pd.DataFrame) else beta


def _refuse_minibatch(x: Any) -> None:
    if isinstance(x, Variable) and whole_data(x) is not x:
        raise InputError(
            "RPPIMultinomial cannot take a pm.Minibatch when its parameters are free: its nodes are made for "
            "each observed row, and their error is corrected for the whole table. Pass all the counts; the "
            "cost of a gradient is linear in their number."
        )


def _check_local_nodes(quadrature: Any, probe: ParameterProbe | None, A: Tensor) -> None:
    if not (isinstance(quadrature, Quadrature) and quadrature.local and has_one(A, 2)):
        return
    if is_fixed(A) and may_have_far_mode(value_of(A), quadrature.power):
        raise InputError(
            "With this A, the tilt is positive somewhere on the simplex, and local nodes cannot see a mode "
            "there. Leave out quadrature, or pass rp.Quadrature(data, local=False)."
        )
    if probe and not probe.findings().bounded:
        warn(
            "The prior of A may allow a mode far from the data, which local nodes cannot see. The posterior "
            "is then wrong wherever the tilt is positive. Use rp.default_priors or rp.Quadrature(data, "
            "local=False), or run rp.check_quadrature, which counts such draws."
        )


def _check_counts(counts: Array, totals: Array | None, observed: Any) -> None:
    rows = counts.reshape(-1, counts.shape[-1])
    if not len(rows):
        raise InputError("The observed counts have no rows.")
    for row, part in np.argwhere(~np.isfinite(rows) | (rows < 0) | (rows != np.round(rows)))[:1]:
        raise InputError(
            f"RPPIMultinomial needs whole counts of at least 0, but {cell(observed, row, part)} is "
            f"{rows[row, part]:g}. For proportions, use rp.ScoreMatching."
        )
    if totals is None:
        return
    try:
        totals = np.broadcast_to(totals, counts.shape[:-1]).ravel()
    except ValueError:
        raise InputError(f"The totals n have shape {totals.shape}, but the counts {counts.shape}.") from None
    for row in np.flatnonzero(rows.sum(axis=1) != totals)[:1]:
        raise InputError(
            f"Row {row} of the counts sums to {rows[row].sum():.0f}, but its n is {totals[row]:g}. The "
            "counts must include the reference part. Leave out n to use their own totals."
        )
