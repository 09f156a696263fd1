"""The tables of a comparison, as numbers. Each has the rows and columns of the methods that were fitted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.answers import draws, scalars
from pymc_rppi.answers.parameters import as_vector
from pymc_rppi.comparison.methods import ESTIMATORS, LOO, PARTNERS, ROBUST
from pymc_rppi.comparison.points import admissible_point
from pymc_rppi.comparison.results import Results
from pymc_rppi.comparison.scores import total
from pymc_rppi.density.parameters import Array
from pymc_rppi.estimators import Estimate

TRIMMED = 0.05
NO_FIT = "no_fit"  # in place of a method, for folds that no fit adds coefficients to
_SCORE_COLUMNS = ["elpd", "se", "elpd_diff", "diff_se", "trimmed_elpd", "trimmed_se", "trimmed_samples"]


def summary(results: Results) -> pd.DataFrame:
    size, figures = len(results.parameters), results.figures()
    columns: dict[str, Any] = {
        f"{method}_estimate": as_vector(fit.A, fit.beta, fit.beta_ref)[:size]
        for method, fit in results.estimates.items()
    }
    columns |= scalars.as_columns(figures)
    for method, other in [*((name, "latent") for name in ESTIMATORS), ROBUST]:
        if {method, other} <= figures.keys():
            both = scalars.against(figures[method], figures[other])
            columns |= dict(zip(contrast_columns(method, other), both, strict=True))
    for method in results.estimates:
        if (nearest := _nearest_admissible(results, method)) is not None:
            columns[f"{method}_nearest_admissible"] = nearest[:size]
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, results.parameters)


def contrast_columns(method: str, other: str) -> tuple[str, str]:
    """The summary's names for the shift and the width ratio of one posterior against a latent one."""
    if other == "latent":
        return f"{method}_shift", f"{method}_width_ratio"
    return f"{method}_shift_from_{other}", f"{method}_width_ratio_to_{other}"


def partner(results: Results, method: str) -> str | None:
    """The latent fit to set an estimator against: its own kind, or else the plain one."""
    return next((name for name in (PARTNERS[method], "latent") if name in results.posteriors), None)


def diagnostics(results: Results) -> pd.DataFrame:
    loo, sensitivity = results.loo(), results.sensitivity()
    rows = [draws.diagnostics(tree, loo.get(m), sensitivity.get(m)) for m, tree in results.posteriors.items()]
    return pd.DataFrame(rows, pd.Index(list(results.posteriors), name="method"))


def samples(results: Results) -> pd.DataFrame:
    columns: dict[str, Array] = {}
    if (robust := results.estimates.get("robust_alr_sme")) is not None:
        columns["robust_weight"] = robust.weights / robust.weights.max()
        columns["dropped"] = np.isin(np.arange(len(results.data)), robust.dropped)
    for method, found in results.loo().items():
        prefix = "" if method == "latent" else f"{method}_"
        columns[f"{prefix}loo_elpd"], columns[f"{prefix}pareto_k"] = found
    if (probability := outlier_probability(results)) is not None:
        columns["outlier_probability"] = probability
    return pd.DataFrame(columns, pd.Index(results.data.samples, name="sample"))


def outlier_probability(results: Results) -> Array | None:
    """Each sample's, under the robust latent fit."""
    if "robust_latent" not in results.posteriors:
        return None
    found = results.posteriors["robust_latent"]["posterior"].dataset["outlier_probability"]
    return found.mean([dim for dim in found.dims if dim != "sample_id"]).values


def predictive(results: Results) -> pd.DataFrame:
    """Totals with standard errors, and differences from the best score of the same kind."""
    scores, rows = pd.DataFrame() if results.scores is None else results.scores, []
    robust = results.estimates.get("robust_alr_sme")
    trim = max(int(np.ceil(TRIMMED * len(results.data))), 0 if robust is None else len(robust.dropped))
    for method, values in scores.items():
        peers = scores.loc[:, scores.columns.str.endswith(LOO) == str(method).endswith(LOO)]
        difference = values.to_numpy() - peers[peers.sum().idxmax()].to_numpy()
        ordered = np.sort(values.to_numpy())
        winsorised = np.maximum(values.to_numpy(), ordered[trim])
        trimmed = ordered[trim:].sum(), total(results.design, winsorised)[1], trim
        rows.append([*total(results.design, values.to_numpy()), *total(results.design, difference), *trimmed])
    return pd.DataFrame(rows, pd.Index(scores.columns, name="method"), _SCORE_COLUMNS)


def effects(results: Results, contrasts: str | None = None) -> pd.DataFrame:
    found = results.effects(contrasts)
    if not found.keys() & set(ROBUST) and (folds := results.folds(True, contrasts)) is not None:
        found[NO_FIT] = folds
    return pd.concat(found, names=["method"]) if found else pd.DataFrame()


def interactions(results: Results) -> pd.DataFrame:
    found = results.interactions()
    return pd.concat(found, names=["method"]) if found else pd.DataFrame()


TABLES: dict[str, Callable[[Results], pd.DataFrame]] = {
    "summary": summary,
    "diagnostics": diagnostics,
    "predictive": predictive,
    "samples": samples,
    "effects": effects,
    "interactions": interactions,
}


def available(results: Results) -> dict[str, pd.DataFrame]:
    """The tables that can be made, and are not empty."""
    found = {
        name: results.log.attempt(f"{name} table", partial(make, results)) for name, make in TABLES.items()
    }
    return {name: table for name, table in found.items() if table is not None and not table.empty}


def _nearest_admissible(results: Results, method: str) -> Array | None:
    def find(fit: Estimate = results.estimates[method]) -> Array | None:
        if fit.admissible:
            return None
        point = admissible_point(fit)
        return as_vector(point.A, point.alpha[:-1] - 1, point.alpha[-1] - 1)

    return results.once(f"nearest admissible {method} estimate", find)
