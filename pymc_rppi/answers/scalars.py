"""Fits as tables of labelled scalars, so that any two can be set side by side."""

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_rppi.answers.fits import coefficient_draws, draws_of, is_described, likelihood_of, observed_in
from pymc_rppi.density.parameters import Array, entry_labels, entry_order
from pymc_rppi.estimators import Estimate

QUANTILES = {"lower": 0.025, "low": 0.25, "median": 0.5, "high": 0.75, "upper": 0.975}
# The default priors' own variables only restate `A` and the exponents, each in its own way.
_RESTATING = {"A_scale", "A_pair", "A_entries", "A_partial", "A_exclusion", "concentration", "alpha_ref"}
_RESTATING |= {"coef_standardised", "coef_ref_standardised", "subject_standardised"}
_BY_SAMPLE = {"outlier_probability", "u"}
PARAMETERS = ("A", "beta", "beta_ref")


def variables_in(fit: Any) -> dict[str, str]:
    """The name under which each variable is compared, and its own. The likelihood's get the usual names."""
    if isinstance(fit, Estimate):
        return {name: name for name in (label.partition("[")[0] for label in fit.summary().index)}
    names = likelihood_of(fit) if is_described(fit) else {}
    usual = {names[role]: role for role in (*PARAMETERS, "coef", "coef_ref") if names.get(role)}
    own = [name for name in fit["posterior"].dataset.data_vars if name not in _RESTATING | _BY_SAMPLE]
    return {usual.get(name, name): name for name in own if name in usual or name not in usual.values()}


def draws_table(tree: Any, variables: Collection[str], parts: tuple[str, ...] = ()) -> pd.DataFrame:
    """A row for each draw, and a column for each scalar. `parts` labels an unlabelled `A` or `beta`."""
    names, observed = variables_in(tree), observed_in(tree) if is_described(tree) else None
    design = observed.design if observed else None
    columns: dict[str, Array] = {}
    parts = (observed.parts if observed else parts)[:-1]
    for variable in (name for name in variables if name in names):
        values, array = draws_of(tree, names[variable]), tree["posterior"].dataset[names[variable]]
        axes = [tuple(map(str, array[dim].values)) for dim in array.dims if dim not in ("chain", "draw")]
        if design and variable in ("coef", "coef_ref") and likelihood_of(tree)[variable]:
            both = coefficient_draws(tree)
            values, axes = (
                (both[..., :-1], [design.terms, parts])
                if variable == "coef"
                else (both[..., -1], [design.terms])
            )
        elif variable in ("A", "beta") and values.shape[1:] == (len(parts),) * (1 + (variable == "A")):
            axes = [axis if set(axis) == set(parts) else parts for axis in axes]
        elif len(axes) == 2 and set(axes[0]) == set(parts) != set(axes[1]):  # parts come last, as in `coef`
            values, axes = values.mT, axes[::-1]
        columns |= _labelled(variable, values, axes)
    return pd.DataFrame(columns)


def _labelled(name: str, values: Array, axes: list[tuple[str, ...]]) -> dict[str, Array]:
    if name == "A" and len(axes) == 2 and axes[0] == axes[1]:
        labels, flat = entry_labels(axes[0]), ((values + values.mT) / 2)[:, *entry_order(len(axes[0]))]
    else:
        labels, flat = [", ".join(each) for each in product(*axes)], values.reshape(len(values), -1)
    return {
        f"{name}[{label}]" if axes else name: x for label, x in zip(labels, flat.T.astype(float), strict=True)
    }


def figures(fit: Any, variables: Collection[str], parts: tuple[str, ...] = ()) -> pd.DataFrame:
    """A row for each scalar: its mean, sd and `QUANTILES`. An estimate's are from its standard error."""
    levels = np.array(list(QUANTILES.values()))
    if isinstance(fit, Estimate):
        table, freedom = fit.summary(), getattr(fit, "degrees_of_freedom", np.inf)
        mean, sd = table["estimate"], table["se"].clip(upper=1e150)
        quantiles = mean.to_numpy() + sd.to_numpy() * stdtrit(freedom, levels[:, None])
    else:
        draws = draws_table(fit, variables, parts)
        mean, sd, quantiles = draws.mean(), draws.std(), np.quantile(draws, levels, axis=0)
    found = pd.DataFrame({"mean": mean, "sd": sd, **dict(zip(QUANTILES, quantiles, strict=True))})
    return found[[label.partition("[")[0] in variables for label in found.index]].rename_axis("parameter")


def against(first: pd.DataFrame, second: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The difference of two fits' means in their combined sds, and the ratio of their intervals' widths."""
    widths = [(table["upper"] - table["lower"]).clip(lower=1e-300) for table in (first, second)]
    sd = np.hypot(first["sd"], second["sd"]).clip(lower=1e-300)
    return (first["mean"] - second["mean"]) / sd, widths[0] / widths[1]


def as_columns(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.Series]:
    """Each fit's `figures`, under the names that a summary gives them."""
    shown = ("mean", "sd", "lower", "median", "upper")
    return {f"{name}_{figure}": table[figure] for name, table in tables.items() for figure in shown}
