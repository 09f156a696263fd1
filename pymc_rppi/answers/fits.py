"""What the tables need of a fit: an estimate, a whole fit's posterior, or the draws of a user's model."""

import json
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.estimate import own_weights
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.link import by_part


class Observed(NamedTuple):
    """The samples behind a fit. `weights` are the user's own, and not those of a robust fit."""

    parts: tuple[str, ...]
    proportions: Array
    totals: Array | None
    design: Design | None
    weights: Array

    @classmethod
    def of(cls, data: Compositions, design: Design | None) -> "Observed":
        return cls(data.parts, data.proportions, data.totals, design, np.ones(len(data)))

    def weighted(self, weights: Array | None) -> "Observed":
        """Without the samples that have no weight."""
        if weights is None:
            return self
        rows = np.flatnonzero(weights)
        totals = None if self.totals is None else self.totals[rows]
        design = self.design and self.design.take(rows)
        return Observed(
            self.parts, self.proportions[rows], totals, design, weights[rows] / weights[rows].mean()
        )

    def require_design(self) -> Design:
        if self.design is None:
            raise InputError(
                "There are no covariates. Give a formula, such as formula='~ diagnosis', to the fit or to "
                "effects(data, formula=...)."
            )
        return self.design


def is_fit(value: Any) -> bool:
    return isinstance(value, Estimate) or type(value).__name__ in ("DataTree", "InferenceData")


def readable(fit: Any, model: Any = None) -> Any:
    """An Estimate, or a DataTree. With a `model`, the tree says what that model's likelihood is of."""
    if isinstance(fit, Estimate):
        return fit
    if not is_fit(fit) or "posterior" not in fit:
        raise InputError(
            f"Give an Estimate, or the DataTree of a posterior, not {type(fit).__name__}. A Comparison has "
            "its own effects(), predict() and interactions()."
        )
    import xarray as xr  # An estimate needs neither xarray nor PyMC.

    from pymc_rppi.sampling.datatrees import groups_of

    groups = groups_of(fit)
    if model is not None:
        from pymc_rppi.sampling.model_trees import described

        groups = described(groups, model)
    attrs = {**groups["posterior"].attrs, **fit.attrs}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def is_described(fit: Any) -> bool:
    return isinstance(fit, Estimate) or bool(fit.attrs.keys() & {"method", "likelihood"})


def likelihood_of(tree: Any) -> dict[str, Any]:
    """The fields of a `Likelihood` that a tree keeps. A whole fit has the usual names."""
    if not is_described(tree):
        raise InputError(
            "These draws do not say which table, power and formula they are of. Pass their model as model=. "
            "It must have one RPPIMultinomial, RPPI or ScoreMatching, outside any mixture."
        )
    if "likelihood" in tree.attrs:
        return json.loads(tree.attrs["likelihood"])
    [table], posterior = tree["observed_data"].dataset.data_vars.values(), tree["posterior"].dataset
    return {
        **{name: name * (name in posterior) for name in ("A", "beta", "coef", "coef_ref")},
        "beta_ref": "beta_ref" if "beta_ref" in posterior else float(tree.attrs.get("beta_ref", 0)),
        "parts": list(map(str, table["component"].values)),
        "robust": tree.attrs.get("c", 0) > 0 or "outlier_share" in posterior,
        "table": table.name,
    }


def observed_in(fit: Any) -> Observed:
    if isinstance(fit, Estimate):
        design = fit.design if isinstance(fit, RegressionEstimate) else None
        return Observed.of(fit.data, design).weighted(own_weights(fit))
    from pymc_rppi.sampling.datatrees import design_of

    likelihood, constants = likelihood_of(fit), fit.children.get("constant_data", {})
    if likelihood["table"] not in fit.children.get("observed_data", ()):
        raise InputError("These draws have lost their observed_data group, which this table needs.")
    values = fit["observed_data"][likelihood["table"]].values
    values = values.reshape(-1, values.shape[-1])
    parts = likelihood["parts"] or [f"part{j + 1}" for j in range(values.shape[1])]
    totals = values.sum(axis=1)
    u, counted = values / np.maximum(totals, 1e-300)[:, None], values.dtype.kind == "i"
    observed = Observed(tuple(parts), u, totals if counted else None, design_of(fit), np.ones(len(u)))
    return observed.weighted(constants["rppi_weight"].values if "rppi_weight" in constants else None)


def is_robust(fit: Any) -> bool:
    return fit.c > 0 if isinstance(fit, Estimate) else likelihood_of(fit)["robust"]


def power_of(fit: Any) -> float:
    """A whole fit that does not say has the paper's."""
    return fit.power if isinstance(fit, Estimate) else float(fit.attrs.get("power", 1))


def draws_of(tree: Any, name: str) -> Array:
    """A posterior variable with its chains joined."""
    if name not in tree["posterior"]:
        raise InputError(f"The posterior lacks {name_some([name])}. Sample without var_names.")
    values = tree["posterior"].dataset[name].transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def matrix_draws(tree: Any, model: Any) -> Array:
    """Of the likelihood's `A`, by draw and then any samples that it differs between."""
    if name := likelihood_of(tree)["A"]:
        A = draws_of(tree, name)
        return (A + A.mT) / 2
    return draws_from_model(tree, model, "A")[0]


def draws_from_model(tree: Any, model: Any, wanted: str) -> tuple[Array, Array]:
    """`A` and the exponents as the likelihood is given them, where they are no variables of the posterior."""
    if model is None:
        raise InputError(
            f"The likelihood's {wanted} is no variable of this posterior. Pass the model as model=."
        )
    from pymc_rppi.sampling.model_trees import parameter_draws

    A, alpha = zip(*parameter_draws(model, tree["posterior"].dataset), strict=True)
    return np.array(A), np.array(alpha)


def coefficient_draws(tree: Any) -> Array:
    """By draw, term and part, with the reference last. A posterior without `coef_ref` holds it at 0."""
    names, observed = likelihood_of(tree), observed_in(tree)
    coef = draws_of(tree, names["coef"])
    shape = (len(observed.require_design().terms), len(observed.parts) - 1)
    dims = tree["posterior"].dataset[names["coef"]].transpose("chain", "draw", ...).dims[2:]
    coef = coef.mT if by_part(dims, coef.shape[1:], shape) else coef
    of_reference = draws_of(tree, names["coef_ref"]) if names["coef_ref"] else np.zeros(coef.shape[:2])
    return np.dstack([coef, of_reference.reshape(coef.shape[:2])])
