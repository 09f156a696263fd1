"""The tables of a comparison, as numbers. Each has the rows and columns of the methods that were fitted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.density.parameters import Array
from pymc_rppi.estimators import Estimate
from pymc_rppi.reporting.draws import parameter_draws
from pymc_rppi.reporting.methods import ESTIMATORS, LOO, METHODS
from pymc_rppi.reporting.parameters import as_vector
from pymc_rppi.reporting.points import admissible_point
from pymc_rppi.reporting.results import LATENT_SDS, Results
from pymc_rppi.sampling.convergence import Health

TRIMMED = 0.05
_DIAGNOSTICS = ["r_hat", "ess_bulk", "ess_tail", "divergences"]
_DIAGNOSTICS += ["quadrature_error", "pareto_k", "prior_sensitivity", "mean_shift"]
_SCORES = ["elpd", "se", "elpd_diff", "diff_se", "trimmed_elpd", "trimmed_se", "trimmed_samples"]


def summary(results: Results) -> pd.DataFrame:
    size, columns = len(results.parameters), {}
    for method, fit in results.estimates.items():
        columns[f"{method}_estimate"] = as_vector(fit.A, fit.beta, fit.beta_ref)[:size]
    for method, tree in results.posteriors.items():
        draws = parameter_draws(tree).reshape(-1, size)
        columns[f"{method}_mean"], columns[f"{method}_sd"] = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        columns |= dict(
            zip((f"{method}_lower", f"{method}_median", f"{method}_upper"), quantiles, strict=True)
        )
    for method, other in [*((name, "latent") for name in ESTIMATORS), ("robust_alr_sme", "robust_latent")]:
        if {method, other} <= results.posteriors.keys():
            shift, ratio = contrast_columns(method, other)
            columns[shift] = shifts(columns, method, other)
            if results.shift_unit == LATENT_SDS:  # as they were saved in formats 1 and 2
                columns[shift] *= np.hypot(1, columns[f"{method}_sd"] / columns[f"{other}_sd"])
            widths = [columns[f"{name}_upper"] - columns[f"{name}_lower"] for name in (method, other)]
            columns[ratio] = widths[0] / widths[1]
    for method in results.estimates:
        if (nearest := _nearest_admissible(results, method)) is not None:
            columns[f"{method}_nearest_admissible"] = nearest[:size]
    return pd.DataFrame(columns, results.parameters)


def shifts(summary: Any, first: str, second: str) -> Array:
    """The means of one posterior less those of another, in their combined sds."""
    gap = summary[f"{first}_mean"] - summary[f"{second}_mean"]
    return np.asarray(gap / np.hypot(summary[f"{first}_sd"], summary[f"{second}_sd"]))


def contrast_columns(method: str, other: str) -> tuple[str, str]:
    """The summary's names for the shift and the width ratio of one posterior against a latent one."""
    if other == "latent":
        return f"{method}_shift", f"{method}_width_ratio"
    return f"{method}_shift_from_{other}", f"{method}_width_ratio_to_{other}"


def partner(results: Results, method: str) -> str | None:
    """The latent fit to set an estimator against: its own kind, or else the plain one."""
    return next((name for name in (METHODS[method].partner, "latent") if name in results.posteriors), None)


def diagnostics(results: Results) -> pd.DataFrame:
    rows, loo, sensitivity = {}, results.loo(), results.sensitivity()
    for method, tree in results.posteriors.items():
        no_integral = 0.0 if method in ESTIMATORS else np.nan
        rows[method] = {
            **Health.stored_in(tree)._asdict(),
            **{name: tree.attrs.get(name, no_integral) for name in ("quadrature_error", "mean_shift")},
            "pareto_k": loo[method].pareto_k.max() if method in loo else np.nan,
            "prior_sensitivity": sensitivity[method].parameters.max() if method in sensitivity else np.nan,
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), _DIAGNOSTICS)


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
        trimmed = ordered[trim:].sum(), total(results, winsorised)[1], trim
        rows.append([*total(results, values.to_numpy()), *total(results, difference), *trimmed])
    return pd.DataFrame(rows, pd.Index(scores.columns, name="method"), _SCORES)


def total(results: Results, values: Array) -> tuple[float, float]:
    """The sum over the samples, and its standard error, in which a subject counts once."""
    groups = None if results.design is None else results.design.groups
    deviations = values - values.mean()
    units = deviations if groups is None else np.bincount(groups, deviations)
    return float(values.sum()), float(np.sqrt(len(units) * units.var(ddof=1)))


def effects(results: Results, contrasts: str | None = None) -> pd.DataFrame:
    found = results.effects(contrasts)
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
