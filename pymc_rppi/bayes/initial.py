"""Initial values for MCMC from a point estimate."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.distributions import PPIRV
from pymc_rppi.bayes.part_order import are_names, comparable, tagged_parts
from pymc_rppi.bayes.priors.bounded import BoundedPrior
from pymc_rppi.bayes.priors.wide import WidePrior
from pymc_rppi.bayes.random_variable import CompositionRV
from pymc_rppi.bayes.tensors import Tensor
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import check_same_power, powered
from pymc_rppi.errors import InputError, name_some
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.limits import POSTERIOR_PARTS

_LEAST_ALPHA = 0.01
_PRIORS: dict[str, Any] = {"A_scale": BoundedPrior, "A_entries": WidePrior}  # by a variable that marks each


class _Point(NamedTuple):
    """The admissible values of an estimate. `coef` and `coef_ref` have a row for each of `terms`."""

    A: Array
    beta: Array
    beta_ref: Array
    terms: tuple[str, ...]
    coef: Array
    coef_ref: Array
    phi: Array  # the powers of the data's shares
    latent: Array

    @classmethod
    def of(cls, fit: Estimate) -> "_Point":
        A, beta = fit.nearest_admissible()
        beta = np.maximum(beta, _LEAST_ALPHA - 1)
        beta_ref = np.maximum(fit.beta_ref, _LEAST_ALPHA - 1)
        slopes: Any = ((), A[:0], beta[:0])
        if isinstance(fit, RegressionEstimate):
            slopes = fit.design.terms, fit.coef, fit.coef_ref
        terms, coef, coef_ref = slopes
        phi = powered(fit.data.proportions, fit.power)
        return cls(A, beta, beta_ref, terms, coef, coef_ref, phi, _compositions(fit, beta))

    def reordered(self, order: list[int]) -> "_Point":
        lead = order[:-1]
        return self._replace(
            A=self.A[np.ix_(lead, lead)],
            beta=self.beta[lead],
            coef=self.coef[:, lead],
            phi=self.phi[:, order],
            latent=self.latent[:, order],
        )

    def chosen(self, source: str | Callable[[Array, Array], Any]) -> Any:
        """A field by its name, or the user's function of `A` and `beta`."""
        return getattr(self, source) if isinstance(source, str) else source(self.A, self.beta)

    def variables_of(self, prior: Any) -> dict[str, Array]:
        if prior.d != len(self.beta):
            return {}
        return getattr(prior, "terms", prior).variables(prior.nearest(self.A, self.beta))


def initvals(
    fit: Estimate,
    model: Any = None,
    *,
    A: str | None = None,
    beta: str | None = None,
    latent: str | None = None,
    others: Mapping[str, Callable[[Array, Array], Any]] | None = None,
) -> dict[str, np.ndarray]:
    """Initial values for ``pm.sample`` or ``pm.find_MAP``, from a point estimate.

    Without further arguments it sets the variables of `default_priors` and `latent_model` for `A`, the
    exponents and the coefficients; free variables named "A", "beta", "alpha", "beta_ref", "coef" (by term
    and part) or "coef_ref"; and RPPI variables with a row for each sample. Values come from the nearest
    admissible parameters, and any that lie on or outside a bound of their prior are moved inside it.

    Where both the model and the estimate have names, parts and terms are matched by name. An estimate with
    other parts, another reference or another `power` is refused, and a term that it lacks starts at 0.

    Parameters
    ----------
    fit : Estimate
    model : pm.Model, optional
        By default the current one. With none, the result is for `default_priors`.
    A, beta, latent : str, optional
        The names of free variables that hold `A`, `beta` and each sample's composition.
    others : dict, optional
        For any other free variable, its name and a function of ``(A, beta)`` that gives its value. It
        gets them in the model's order of parts.

    Returns
    -------
    dict
        Values by name. A variable with a set for each group gets the same values in every group.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> fit = rp.robust_alr_sme(rp.example_data())
    >>> with pm.Model():
    ...     a = pm.Uniform("a", -1e6, 0)
    ...     b = pm.Uniform("b", -1, 3, shape=4)
    ...     sorted(rp.initvals(fit, beta="b", others={"a": lambda A, beta: A[0, 0]}))
    ['a', 'b']
    """
    if not isinstance(fit, Estimate):
        raise InputError(f"initvals needs an Estimate, such as rp.alr_sme(data), not {type(fit).__name__}.")
    roles = {name: role for name, role in ((A, "A"), (beta, "beta"), (latent, "latent")) if name}
    named = dict(others or {}) | roles
    point = _Point.of(fit)
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        chosen = {name: point.chosen(source) for name, source in named.items()}
        defaults = chosen or point.variables_of(BoundedPrior.for_proportions(point.phi))
        return {name: np.asarray(value) for name, value in defaults.items()}

    if (powers := _powers_in(model)) and fit.power not in powers:
        check_same_power(fit.power, powers.pop(), "The estimate")
    free = {rv.name: rv for rv in model.free_RVs}
    if unknown := named.keys() - free.keys():
        raise InputError(f"{name_some(unknown)} is not a free variable. The model has {name_some(free, 12)}.")
    shapes = model.eval_rv_shapes()
    values, unmatched = {}, {}
    for name, rv in free.items():
        shape = tuple(shapes[name])
        parts = _parts_of(model, rv, fit.parts)
        order = _order_of(parts, fit.parts)
        own = point if order is None else point.reordered(order)
        value = own.chosen(named[name]) if name in named else _guess(model, rv, shape, own)
        if order is None and (value is not None or tagged_parts(rv)):
            unmatched[name] = parts
        elif name in named or (value is not None and shape[len(shape) - value.ndim :] == value.shape):
            values[name] = _fitted_to(model, rv, value, shape)
    for name, parts in unmatched.items():
        if name in named or not values:  # otherwise the model has several tables, and this is another's
            raise InputError(
                f"The estimate has the parts {name_some(fit.parts, POSTERIOR_PARTS)}, but '{name}' is for "
                f"{name_some(parts, POSTERIOR_PARTS)}. Only their order may differ, and the reference must "
                "be the same. Fit the estimate to the model's own table."
            )
    if not values:
        raise InputError(
            f"None of the model's free variables ({name_some(free, 12)}) is one that initvals knows. Name "
            "them: rp.initvals(fit, A='...', beta='...', others={'name': lambda A, beta: ...})."
        )
    return values


def _powers_in(model: Any) -> set[float]:
    """Those of its distributions or, if it has none, of its default priors."""
    ops = (node.owner.op for node in ancestors(model.basic_RVs) if node.owner)
    tags = (node.tag.rppi_power for node in model.deterministics if hasattr(node.tag, "rppi_power"))
    return {op.power for op in ops if isinstance(op, CompositionRV)} or set(tags)


def _guess(model: Any, rv: Tensor, shape: tuple[int, ...], point: _Point) -> Array | None:
    """The value of a variable that is known by its name or its distribution."""
    if isinstance(rv.owner.op, PPIRV):
        return point.latent
    short = rv.name.rpartition("::")[2]
    prefix = rv.name.removesuffix(short)
    if (plain := short.removesuffix("_standardised")) in ("coef", "coef_ref"):
        variable = model.named_vars.get(prefix + plain)
        wanted = None if variable is None else _by_term(model, variable, point.terms, getattr(point, plain))
        return wanted if plain == short else _standardised(model, rv, shape, variable, wanted)
    known = {"A": point.A, "beta": point.beta, "alpha": point.beta + 1}
    known |= {"beta_ref": point.beta_ref, "alpha_ref": point.beta_ref + 1}
    for marker, kind in _PRIORS.items():
        if (sibling := model.named_vars.get(prefix + marker)) in model.free_RVs:
            prior = getattr(sibling.tag, "rppi_prior", None) or kind.for_proportions(point.phi)
            known |= point.variables_of(prior)
    return known.get(short)


def _by_term(model: Any, variable: Tensor, fitted: tuple[str, ...], values: Array) -> Array | None:
    """A row for each of the variable's terms, 0 for any that the estimate lacks. None if it lacks all."""
    terms = _labels(model, _dimension(model, variable, -values.ndim)) or fitted
    if not set(terms) & set(fitted):
        return None
    rows = dict(zip(fitted, values, strict=True))
    return np.array([rows.get(term, np.zeros(values.shape[1:])) for term in terms])


def _standardised(
    model: Any, rv: Tensor, shape: tuple[int, ...], coef: Tensor, wanted: Array | None
) -> Array | None:
    """Solve ``coef = to_user_units @ rv``, with the model's matrix, which may not be the estimate's."""
    if wanted is None or wanted.shape != shape:
        return None
    if set(ancestors([coef], blockers=[rv])) & set(model.free_RVs) != {rv}:
        return None
    coef_at = pytensor.function([rv], coef, mode=pytensor.compile.Mode("py", None))
    steps = (np.multiply.outer(row, np.ones(shape[1:])).astype(rv.dtype) for row in np.eye(shape[0]))
    to_user_units = np.column_stack([coef_at(step).reshape(shape[0], -1)[:, 0] for step in steps])
    return np.linalg.solve(to_user_units, wanted)


def _parts_of(model: Any, rv: Tensor, fitted: tuple[str, ...]) -> tuple[str, ...]:
    """The parts that a variable is for: its own or, if it has no labels, those of the rest of its model."""
    prefix = rv.name.rpartition("::")[0]
    siblings = [other for other in model.free_RVs if other.name.rpartition("::")[0] == prefix]
    for other in (rv, *siblings, *model.free_RVs):
        if parts := tagged_parts(other) or _parts_on(model, _dimension(model, other, -1), fitted):
            return parts
    return _parts_on(model, "part", fitted)


def _parts_on(model: Any, dim: str | None, fitted: tuple[str, ...]) -> tuple[str, ...]:
    """A dimension's labels, if they are parts, with the reference that the model or else the estimate has."""
    labels, components = _labels(model, dim), _labels(model, "component")
    like_parts = len(fitted) - len(labels) in (0, 1) and set(labels) & set(fitted)
    if not labels or not (dim == "part" or like_parts):
        return ()
    if labels == components[:-1]:
        return components
    lacks_reference = len(labels) == len(fitted) - 1 and fitted[-1] not in labels
    return (*labels, fitted[-1]) if lacks_reference and are_names(labels) else labels


def _order_of(parts: tuple[str, ...], fitted: tuple[str, ...]) -> list[int] | None:
    """Where the estimate has each of these parts. None if it has other parts, or another reference."""
    if not comparable(parts, fitted):
        return list(range(len(fitted)))
    if sorted(parts) != sorted(fitted) or parts[-1] != fitted[-1]:
        return None
    return [fitted.index(part) for part in parts]


def _dimension(model: Any, variable: Tensor, axis: int) -> str | None:
    dims = model.named_vars_to_dims.get(variable.name, ())
    return dims[axis] if len(dims) >= -axis else None


def _labels(model: Any, dim: str | None) -> tuple[str, ...]:
    """A dimension's labels, unless they are mere numbers."""
    return tuple(str(label) for label in model.coords.get(dim) or () if isinstance(label, str))


def _compositions(fit: Estimate, beta: Array) -> Array:
    """A point inside the simplex near each sample. It starts a latent variable; the data keep their zeros."""
    alpha = np.append(beta + 1, 1.0)
    values = (fit.data.proportions * 1e6 if fit.data.counts is None else fit.data.counts) + alpha
    return values / values.sum(axis=1, keepdims=True)


def _fitted_to(model: Any, rv: Tensor, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The value in the variable's shape, moved towards the prior's support point until it is interior."""
    try:
        value = np.broadcast_to(np.asarray(value, dtype=rv.dtype), shape).copy()
    except ValueError:
        raise InputError(f"'{rv.name}' has shape {shape}, but its initial value {np.shape(value)}.") from None
    if not np.isfinite(value).all():
        raise InputError(f"The initial value of '{rv.name}' is not finite.")
    transform = model.rvs_to_transforms.get(rv)
    if transform is None:
        return value
    point, parents = rv.type(), [other for other in model.free_RVs if other is not rv]
    outputs = [transform.forward(point, *rv.owner.inputs), support_point(rv)]
    for parent in reversed(parents):  # bounds may depend on other variables
        outputs = pytensor.graph.clone_replace(outputs, {parent: support_point(parent)}, rebuild_strict=False)
    forward = pytensor.function([point], outputs, mode="FAST_COMPILE")
    moved = value
    for share in (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.997, 1.0):
        with np.errstate(all="ignore"):
            free, centre = forward(moved)
        outside = ~np.isfinite(free) if free.shape == shape else ~np.isfinite(free).all()
        if not outside.any():
            break
        moved = np.where(outside, (1 - share) * value + share * centre, moved).astype(rv.dtype)
    return moved
