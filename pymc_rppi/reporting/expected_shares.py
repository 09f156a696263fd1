"""Simulating from a fit with covariates, whichever method made it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError, name_some
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.link import exponents

_NO_FORMULA = "This fit has no covariates. Fit it with a formula, such as formula='~ diagnosis' (--formula)."


class Fitted(NamedTuple):
    """A fit's parameters, with a leading axis of draws, which has length 1 for score matching.

    `alpha`, `coef` and `subject_sd` have an entry for each part, the reference included.
    """

    design: Design
    parts: tuple[str, ...]
    power: float
    A: Array
    alpha: Array  # at the average covariates
    coef: Array
    subject_sd: Array

    def typical(self) -> "Fitted":
        """One draw: the posterior mean, which for alpha is taken on the log scale."""
        values = self.A, np.log(self.alpha), self.coef, self.subject_sd
        A, log_alpha, coef, subject_sd = (x.mean(axis=0, keepdims=True) for x in values)
        return Fitted(self.design, self.parts, self.power, A, np.exp(log_alpha), coef, subject_sd)

    def thinned(self, most: int) -> "Fitted":
        return self.take(evenly_spaced(len(self.A), most))

    def take(self, draws: Any) -> "Fitted":
        values = (x[draws] for x in (self.A, self.alpha, self.coef, self.subject_sd))
        return Fitted(self.design, self.parts, self.power, *values)

    def exponents(self, matrix: Array, subjects: Array) -> Array:
        """By draw, row and part. `subjects` holds each row's intercepts, in their sds."""
        logs = np.log(self.alpha) + self.subject_sd * subjects[:, None]
        return exponents(logs, matrix - self.design.centre, self.coef).swapaxes(0, 1)

    def simulate(self, alpha: Array, sweeps: int, rng: np.random.Generator) -> Iterator[Array]:
        """At the one draw, a Gibbs chain for each row of `alpha`: their log shares after each sweep."""
        from pymc_rppi.density.gibbs import advance, annealed_draws  # Numba is slow to import

        tilt, alpha = Tilt.of(self.A[0], self.power), np.ascontiguousarray(alpha)
        log_u = annealed_draws(tilt, alpha, rng)
        for _ in range(sweeps):
            advance(tilt, alpha, log_u, np.ones(1), 1.0, rng)
            yield log_u.copy()


def evenly_spaced(count: int, most: int) -> Array:
    """The positions of at most so many of `count` draws."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def fitted_of(source: Any) -> Fitted:
    """Score matching is represented by its nearest admissible parameters, as only those can be simulated."""
    if isinstance(source, RegressionEstimate):
        solved = solved_of(source)
        A, _, alpha, power = solved.estimator.layout.unpack(solved.nearest)
        coef = np.column_stack([source.coef, source.coef_ref])
        return Fitted(source.design, source.parts, power, A[None], alpha[None], coef[None], 0 * alpha[None])
    drawn = draws_in(source)
    if not is_generalised(source):
        return drawn
    fixed = source["constant_data"].dataset
    return drawn.typical()._replace(
        A=fixed["A_admissible"].values[None], alpha=fixed["alpha_admissible"].values[None]
    )


def is_generalised(tree: Any) -> bool:
    return "constant_data" in tree.children and "A_admissible" in tree["constant_data"].dataset


def draws_in(tree: Any) -> Fitted:
    design, posterior = stored_design(tree), tree["posterior"].dataset
    parts = tuple(map(str, tree["observed_data"].dataset["component"].values))
    beta, coef = draws_of(tree, "beta", "part"), draws_of(tree, "coef", "term", "part")

    def drawn_or(name: str, held: Array, *dims: str) -> Array:
        return draws_of(tree, name, *dims) if name in posterior else held

    held = 0.0 if "beta_ref" in posterior else posterior.attrs["beta_ref"]
    alpha = np.column_stack([beta, drawn_or("beta_ref", np.full(len(beta), held))]) + 1
    coef = np.dstack([coef, drawn_or("coef_ref", 0 * coef[..., 0], "term")])
    subject_sd = np.pad(drawn_or("subject_sd", 0 * beta, "part"), ((0, 0), (0, 1)))
    A = draws_of(tree, "A", "part", "other_part")
    return Fitted(design, parts, power_of(tree), A, np.maximum(alpha, 1e-12), coef, subject_sd)


def stored_design(tree: Any) -> Design:
    if isinstance(tree, Estimate):
        raise InputError(_NO_FORMULA)
    _check_tree(tree)
    from pymc_rppi.sampling.covariates import design_of, levels_set_aside  # An estimate needs no xarray.

    if (design := design_of(tree)) is None:
        raise InputError(_NO_FORMULA)
    if removed := levels_set_aside(tree):
        raise InputError(
            f"This fit takes every sample of {name_some(removed)} for an outlier, so it says nothing of that "
            "level. Use the fit without outliers=True."
        )
    return design


def observed_shares(fit: Any) -> tuple[tuple[str, ...], Array]:
    """The names of a fit's parts, and the shares that it was fitted to."""
    if isinstance(fit, Estimate):
        return fit.parts, fit.data.proportions
    _check_tree(fit)
    [observed] = fit["observed_data"].dataset.data_vars.values()
    values = observed.transpose("sample_id", "component").values
    return tuple(map(str, observed["component"].values)), values / values.sum(axis=1, keepdims=True)


def power_of(fit: Any) -> float:
    """A posterior that does not say has the paper's."""
    return fit.power if isinstance(fit, Estimate) else float(fit["posterior"].attrs.get("power", 1))


def _check_tree(tree: Any) -> None:
    groups = getattr(tree, "children", {})
    if "posterior" not in groups or "component" not in getattr(groups.get("observed_data"), "dims", ()):
        raise InputError(
            "Give an Estimate, or the DataTree of sample_latent or sample_score_matching, not "
            f"{type(tree).__name__}. A Comparison has its own effects(), predict() and interactions()."
        )


def draws_of(tree: Any, name: str, *dims: Any) -> Array:
    """A posterior variable with its chains joined."""
    values = tree["posterior"].dataset[name].transpose("chain", "draw", *dims).values
    return values.reshape(-1, *values.shape[2:])
