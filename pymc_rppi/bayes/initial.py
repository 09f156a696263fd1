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
from pymc_rppi.bayes.priors.pairwise import PairwisePrior
from pymc_rppi.bayes.random_variable import CompositionRV
from pymc_rppi.bayes.tensors import Tensor
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import check_same_power, powered
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.equations.specification import LEAST_ALPHA
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.formula.link import by_part
from pymc_rppi.limits import POSTERIOR_PARTS


class _Start(NamedTuple):
    """The admissible values of an estimate. `coef` and `coef_ref` have a row for each of `terms`."""

    A: Array
    beta: Array
    beta_ref: Array
    terms: tuple[str, ...]
    coef: Array
    coef_ref: Array
    latent: Array

    @classmethod
    def of(cls, fit: Estimate) -> "_Start":
        A, beta = fit.nearest_admissible()
        beta = np.maximum(beta, LEAST_ALPHA - 1)
        beta_ref = np.maximum(fit.beta_ref, LEAST_ALPHA - 1)
        slopes: Any = ((), A[:0], beta[:0])
        if isinstance(fit, RegressionEstimate):
            slopes = fit.design.terms, fit.coef, fit.coef_ref
        terms, coef, coef_ref = slopes
        return cls(A, beta, beta_ref, terms, coef, coef_ref, _compositions(fit, beta))

    def reordered(self, order: list[int]) -> "_Start":
        lead = order[:-1]
        return self._replace(
            A=self.A[np.ix_(lead, lead)],
            beta=self.beta[lead],
            coef=self.coef[:, lead],
            latent=self.latent[:, order],
        )

    def chosen(self, source: str | Callable[[Array, Array], Any]) -> Any:
        """A field by its name, or the user's function of `A` and `beta`."""
        return getattr(self, source) if isinstance(source, str) else source(self.A, self.beta)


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
    exponents and the coefficients; free variables named "A", "beta", "alpha", "beta_ref", "coef" or
    "coef_ref"; and RPPI variables with a row for each sample. Values come from the nearest admissible
    parameters, and any that lie on or outside a bound of their prior are moved inside it.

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
    point = _Start.of(fit)
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        chosen = {name: point.chosen(source) for name, source in named.items()}
        prior = PairwisePrior.for_proportions(powered(fit.data.proportions, fit.power))
        defaults = chosen or prior.variables_at(point.A, point.beta)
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


def _guess(model: Any, rv: Tensor, shape: tuple[int, ...], point: _Start) -> Array | None:
    """The value of a variable that is known by its name or its distribution."""
    if isinstance(rv.owner.op, PPIRV):
        return point.latent
    name, design = rv.name.rpartition("::")[2], getattr(rv.tag, "rppi_design", None)
    if prior := getattr(rv.tag, "rppi_prior", None):
        return prior.variables_at(point.A, point.beta)[name] if prior.d == len(point.beta) else None
    if design is not None:  # the standardised coefficients of `latent_model`
        coef = _by_term(design.terms, point, name.removesuffix("_standardised"))
        return None if coef is None else np.linalg.solve(design.to_user_units, coef).T
    if name == "coef":
        dims = model.named_vars_to_dims.get(rv.name, ())
        d = len(point.beta)
        turned = by_part(dims, shape, (int(np.prod(shape)) // d, d))
        coef = _by_term(_labels(model, _dimension(model, rv, -1 if turned else -2)), point, name)
        return coef.T if turned and coef is not None else coef
    if name == "coef_ref":
        return _by_term(_labels(model, _dimension(model, rv, -1)), point, name)
    known = {"A": point.A, "beta": point.beta, "alpha": point.beta + 1, "concentration": point.beta + 1}
    return (known | {"beta_ref": point.beta_ref, "alpha_ref": point.beta_ref + 1}).get(name)


def _by_term(terms: tuple[str, ...], point: _Start, name: str) -> Array | None:
    """A row of these coefficients for each term, 0 for any that the estimate lacks. None if it lacks all."""
    values, terms = getattr(point, name), terms or point.terms
    if not set(terms) & set(point.terms):
        return None
    rows = dict(zip(point.terms, values, strict=True))
    return np.array([rows.get(term, np.zeros(values.shape[1:])) for term in terms])


def _parts_of(model: Any, rv: Tensor, fitted: tuple[str, ...]) -> tuple[str, ...]:
    """The parts that a variable is for: its own or, if it has no labels, those of the rest of its model."""
    prefix = rv.name.rpartition("::")[0]
    siblings = [other for other in model.free_RVs if other.name.rpartition("::")[0] == prefix]
    for other in (rv, *siblings, *model.free_RVs):
        on_axes = (_parts_on(model, _dimension(model, other, axis), fitted) for axis in (-1, -2))
        if parts := tagged_parts(other) or next(filter(None, on_axes), ()):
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
