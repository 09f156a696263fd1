"""The RPPI and PPI distributions on the simplex."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point, change_symbolic_rv_size
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable

from pymc_rppi.bayes.latent.quick_fit import Beliefs
from pymc_rppi.bayes.likelihood_tag import Likelihood
from pymc_rppi.bayes.log_ratio import LogRatio, log_of
from pymc_rppi.bayes.normalizers import log_normalizers
from pymc_rppi.bayes.part_order import check_part_order
from pymc_rppi.bayes.priors.tags import check_prior_power
from pymc_rppi.bayes.quadrature import Observations, Quadrature, quadrature_for
from pymc_rppi.bayes.random_variable import (
    CompositionRV,
    as_parameters,
    cell,
    observed_values,
    typical_composition,
)
from pymc_rppi.bayes.sums import node_sums
from pymc_rppi.bayes.sums.batched_sum import BatchedSum
from pymc_rppi.bayes.sums.count_graphs import with_held_A
from pymc_rppi.bayes.sums.node_uses import Owner, batched_placeholder, chosen_nodes, is_recording
from pymc_rppi.bayes.tensors import (
    Computed,
    Tensor,
    floats,
    is_constant,
    is_fixed,
    is_fixed_given_integers,
    value_of,
    while_unchanged,
    whole_data,
)
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import NO_LINEAR_TERM, check_power, check_same_power, powered
from pymc_rppi.errors import InputError

_ARGUMENTS = {"A", "beta", "b", "beta_ref", "normalize", "power"}
_SUM_TOLERANCE = 1e-4  # how far from 1 proportions may sum
_FREE_PARAMETERS = (
    "The parameters depend on a free variable, so the normalizer Z(A, beta) cannot be dropped: without it "
    "the posterior is wrong, and beta runs to -1. Pass normalize=True with observed proportions, or "
    "normalize=rp.Quadrature(data) for latent ones. normalize=False drops it knowingly. For counts, "
    "rp.RPPIMultinomial is much faster than explicit latents."
)
_NO_DATA = (
    "normalize=True places its nodes by the observed data, and this variable has none. "
    "Pass normalize=rp.Quadrature(data), with the counts or proportions that the model describes."
)


class Role(Enum):
    """How a variable is used, which decides whether ``normalize=None`` may leave out a constant Z."""

    ALONE = auto()  # made by .dist, outside any model
    NAMED = auto()  # a model's own variable
    COMPONENT = auto()  # a part of something else, such as a mixture


class PPIRV(CompositionRV):
    name = "ppi"
    extended_signature = "[rng],[size],(d,d),(d),(d),()->[rng],(p)"
    _print_name = ("PPI", "\\operatorname{PPI}")

    settings = (*CompositionRV.settings, "normalize", "role")
    normalize: bool | None = None
    role = Role.COMPONENT

    def sums_over_nodes(self, *params: Tensor) -> bool:
        """Whether Z is a sum over fixed nodes, as it must be to have a gradient."""
        return bool(self.normalize) and not is_fixed_given_integers(*params)

    def check_normalizable(self, params: Sequence[Tensor], has_data: bool) -> None:
        if self.normalize is None and not is_fixed_given_integers(*params):
            raise InputError(_FREE_PARAMETERS)
        if self.sums_over_nodes(*params) and self.quadrature is None and not has_data:
            raise InputError(_NO_DATA)

    def log_normalizer(self, u: Tensor, *params: Tensor) -> Tensor:
        """What the logp of `u` takes off: log Z, or 0 where that is left out."""
        self.check_normalizable(params, has_data=is_fixed(u))
        if self.sums_over_nodes(*params):
            return _log_normalizer_on_nodes(self, u, *params)
        A, beta, b, beta_ref = params
        batch = node_sums.join(A[..., 0], beta, b, beta_ref[..., None]).shape[:-1]
        if self.normalize is False or (self.normalize is None and self._may_omit_constant(u, *params)):
            return floats(0.0)
        if is_constant(*params):
            return floats(log_normalizers(tuple(value_of(batch)), self.power, *map(value_of, params)))
        return disconnected_grad(
            Computed(log_normalizers, pytensor.config.floatX)(batch, self.power, *params)
        )

    def _may_omit_constant(self, u: Tensor, *params: Tensor) -> bool:
        if self.role is Role.NAMED:  # observed, it is a likelihood, which LOO compares between models
            return is_fixed(*params) and not is_fixed(u)
        batched = any(tensor.ndim > core for tensor, core in zip(params, self.ndims_params, strict=True))
        return self.role is Role.ALONE and is_constant(*params) and not batched and not _in_model()


class RPPIRV(PPIRV):
    name = "rppi"
    _print_name = ("RPPI", "\\operatorname{RPPI}")


@_change_dist_size.register(PPIRV)
def _resized(op: PPIRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    """``pm.Mixture`` resizes each of its components, which is the only sign they get of being in one."""
    node = change_symbolic_rv_size(op, rv, new_size, expand).owner
    return op.rebuild_rv(*node.op.dist_params(node), size=node.op.size_param(node), role=Role.COMPONENT)


class PPI(Continuous):
    r"""The full polynomially-tilted pairwise interaction distribution.

    .. math:: f(u) \propto \exp(u_L' A u_L + b' u_L) \, u_p^{\beta_{ref}} \prod_{j < p} u_j^{\beta_j}.

    Its support is the open simplex.

    Parameters
    ----------
    A, beta, normalize, power
        As for `RPPI`.
    b : tensor of shape (..., p-1), optional
        The linear term; zero by default, and with ``power=0.5``.
    beta_ref : tensor of shape (...)
        The exponent of the reference part, above -1.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> u = rp.PPI.dist(A=[[0.0]], beta=[1.0], b=[0.0], beta_ref=1.0, normalize=True)  # Beta(2, 2)
    >>> round(float(pm.math.exp(pm.logp(u, [0.5, 0.5])).eval()), 6)
    1.5
    """

    rv_type = PPIRV
    rv_op = PPIRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        values = None
        if isinstance(observed, Compositions):
            values = observed.proportions
        elif observed is not None:
            values = observed_values(whole_data(observed) if isinstance(observed, Variable) else observed)
        # Fail before the variable joins the model, and not at its first logp.
        node = cls.dist(*args, **{key: kwargs[key] for key in kwargs.keys() & _ARGUMENTS}).owner
        params = node.op.dist_params(node)
        check_part_order(params[0], params[1], observed)
        given = (
            dict(zip(("A", "beta", "b", "beta_ref"), args[: 2 if cls is RPPI else 4], strict=False)) | kwargs
        )
        beta = given["beta"] if given.get("b") is None else None  # it alone would not give the shares
        tag = Likelihood.of(observed, given["A"], beta, given.get("beta_ref", 0.0), node.op.power, False)
        if values is not None:
            _check_proportions(values, observed)
            as_parameters(params[0], params[1], p=values.shape[-1])
            observed = observed if isinstance(observed, Variable) else values
        node.op.check_normalizable(params, has_data=observed is not None)
        variable = super().__new__(cls, name, *args, observed=observed, role=Role.NAMED, **kwargs)
        variable.tag.rppi_likelihood = tag
        return variable

    @classmethod
    def dist(
        cls,
        A: Any,
        beta: Any,
        b: Any = None,
        beta_ref: Any = 0.0,
        normalize: bool | Quadrature | None = None,
        power: float = 1.0,
        **kwargs: Any,
    ) -> Tensor:
        power = check_power(power)
        quadrature: Quadrature | None = None
        if isinstance(normalize, Quadrature):
            quadrature, normalize = normalize, True
            check_same_power(quadrature.power, power, "The Quadrature")
        elif not (normalize is None or isinstance(normalize, bool)):
            raise InputError(f"normalize must be None, True, False or a rp.Quadrature, not {normalize!r}.")
        params = as_parameters(A, beta, b, beta_ref, None if quadrature is None else quadrature.p)
        if power != 1 and b is not None and (not is_constant(params[2]) or value_of(params[2]).any()):
            raise InputError(NO_LINEAR_TERM)
        if not kwargs.get("role"):  # a model's own variable is built twice
            check_prior_power(params[0], power)
        kwargs.setdefault("role", Role.COMPONENT if _in_model() else Role.ALONE)
        return super().dist(params, normalize=normalize, quadrature=quadrature, power=power, **kwargs)

    @staticmethod
    @_logprob.register(PPIRV)
    def _logp(op: PPIRV, values: list[Tensor], rng: Any, size: Any, *params: Tensor, **_: Any) -> Tensor:
        [u], (A, beta, b, beta_ref) = values, params
        exponents = node_sums.join(beta, beta_ref[..., None])
        least = np.finfo(pytensor.config.floatX).tiny  # a root has no slope at 0
        lead, log_u = powered(pt.maximum(u[..., :-1], least), op.power), log_of(u)
        tilt = (((A * lead[..., None, :]).sum(axis=-1) + b) * lead).sum(axis=-1)
        powers = (exponents * pt.switch(pt.eq(exponents, 0) & pt.isinf(log_u), 0, log_u)).sum(axis=-1)
        logp = tilt + powers - op.log_normalizer(whole_data(u), *params)
        on_simplex = pt.all(u >= 0, axis=-1) & (pt.abs(u.sum(axis=-1) - 1) <= _SUM_TOLERANCE)
        return check_parameters(pt.switch(on_simplex, logp, -np.inf), exponents > -1, msg="beta > -1")

    @staticmethod
    @_support_point.register(PPIRV)
    def _point(op: PPIRV, rv: Tensor, rng: Any, size: Any, *params: Tensor) -> Tensor:
        A, beta, _, beta_ref = params
        return pt.full(rv.shape, typical_composition(A, beta, beta_ref, op.power), dtype=rv.dtype)

    @staticmethod
    @_default_transform.register(PPIRV)
    def _transform(op: PPIRV, rv: Tensor) -> LogRatio:
        return LogRatio()


class RPPI(PPI):
    r"""The restricted polynomially-tilted pairwise interaction distribution.

    With :math:`u_L` the first :math:`p - 1` parts, the density with respect to :math:`du_L` is

    .. math:: f(u \mid A, \beta) = \exp(u_L' A u_L) \prod_{j < p} u_j^{\beta_j} / Z(A, \beta).

    Its support is the open simplex, so observed proportions cannot be zero.

    Parameters
    ----------
    A : tensor of shape (..., p-1, p-1)
        Interactions. Only the symmetric part of a free `A` matters.
    beta : tensor of shape (..., p-1)
        Exponents, each above -1.
    normalize : None, bool or Quadrature
        Whether the logp includes Z. True does; with continuous free parameters it places nodes by
        `observed`, and a `Quadrature` gives the nodes instead. False leaves Z out knowingly. None refuses
        continuous free parameters, and otherwise includes Z, with two exceptions: an unobserved variable
        with fixed parameters, whose posterior Z cannot change, and ``pm.logp`` of a lone ``.dist`` with one
        constant set of parameters, outside any model.
    power : {1, 0.5}
        With 0.5, the square roots of :math:`u_L` take its place in the first factor.

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data,
    doi:10.1007/s11222-024-10412-w.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> u = rp.RPPI.dist(A=[[-400, 20], [20, -30]], beta=[-0.7, -0.2], shape=(5, 3))
    >>> pm.draw(u, random_seed=1).shape
    (5, 3)
    """

    rv_type = RPPIRV
    rv_op = RPPIRV.rv_op

    @classmethod
    def dist(  # type: ignore[override]
        cls, A: Any, beta: Any, normalize: bool | Quadrature | None = None, power: float = 1.0, **kwargs: Any
    ) -> Tensor:
        if held := kwargs.keys() & {"b", "beta_ref"}:
            raise InputError(f"RPPI holds {min(held)} at 0. Use rp.PPI, which takes b and beta_ref.")
        return super().dist(A, beta, None, 0.0, normalize, power, **kwargs)


def _in_model() -> bool:
    return Model.get_context(error_if_none=False, allow_block_model_access=True) is not None


def _log_normalizer_on_nodes(op: PPIRV, u: Tensor, *params: Tensor) -> Tensor:
    """log Z as a differentiable sum, over the variable's own nodes or else over those placed by `u`."""
    (A, beta, b, beta_ref), owner = params, Owner(op.key)
    nodes = chosen_nodes(owner) or (op.quadrature or _default_quadrature(u, A, b, op.power)).normalizer_nodes
    if is_recording():
        return batched_placeholder(owner, params, BatchedSum(nodes, (), nodes.common))
    linear, reference = (None, None) if isinstance(op, RPPIRV) else (b, beta_ref)
    log_Z = node_sums.log_normalizer(nodes.rule, A, beta, linear, reference, op.power)
    return while_unchanged(log_Z, [u] if op.quadrature is None else [])


def _default_quadrature(u: Tensor, A: Tensor, b: Tensor, power: float) -> Quadrature:
    _check_proportions(observed := value_of(u), None)
    has_b = not is_fixed(b) or value_of(b).any()  # the quick fit has none, and must then imitate it with A
    beliefs = Beliefs() if has_b else with_held_A(Beliefs(), A)
    return quadrature_for(Observations(observed, False, beliefs), local=False, power=power)


def _check_proportions(values: Array, observed: Any) -> None:
    rows = np.atleast_2d(values).reshape(-1, values.shape[-1] if values.ndim else 1)
    for row, part in np.argwhere(~np.isfinite(rows) | (rows < 0))[:1]:
        raise InputError(
            f"Observed {cell(observed, row, part)} is {rows[row, part]}, which is not a proportion."
        )
    for row, part in np.argwhere(rows.astype(pytensor.config.floatX) == 0)[:1]:
        raise InputError(
            f"Observed {cell(observed, row, part)} is an exact zero, where the RPPI log density is not "
            "finite. Do not replace zeros: use rp.RPPIMultinomial for counts, or rp.ScoreMatching for "
            "proportions."
        )
    for row in np.flatnonzero(np.abs(rows.sum(axis=1) - 1) > _SUM_TOLERANCE)[:1]:
        raise InputError(
            f"Observed row {row} sums to {rows[row].sum():.6g}, not 1. Pass rp.Compositions(data) to turn "
            "it into proportions, or use rp.RPPIMultinomial for counts."
        )
