"""Figures that are computed from the draws of one posterior.

References
----------
Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out cross-validation
and WAIC, doi:10.1007/s11222-016-9696-4.

Kallioinen, Paananen, Bürkner and Vehtari (2024), Detecting and diagnosing prior and likelihood sensitivity
with power-scaling, doi:10.1007/s11222-023-10366-5.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import psense
from arviz_stats.base import array_stats

from pymc_rppi.answers.fits import is_described, likelihood_of
from pymc_rppi.answers.scalars import PARAMETERS, draws_table
from pymc_rppi.density.parameters import Array
from pymc_rppi.sampling.convergence import Health

HIGH_PARETO_K = 0.7
SENSITIVITY_THRESHOLD = 0.05  # ArviZ's own


class Loo(NamedTuple):
    """Each sample's leave-one-out log probability and Pareto k. With too few draws, every k is infinite."""

    elpd: Array
    pareto_k: Array

    @classmethod
    def of(cls, log_likelihood: Array) -> "Loo":
        """From an array by chain, draw and sample."""
        logs = np.moveaxis(log_likelihood.astype(float), -1, 0)
        if logs[0].size < 30:
            return cls(np.log(logs[0].size) - np.logaddexp.reduce(-logs, (1, 2)), np.full(len(logs), np.inf))
        with np.errstate(all="ignore"):
            efficiency = array_stats.ess(
                np.exp(logs - logs.max(axis=(1, 2), keepdims=True)), method="mean", relative=True
            )
            each = zip(logs, np.clip(np.nan_to_num(efficiency), 0.05, 1), strict=True)
            return cls(*np.array([_left_out(*sample) for sample in each], float).T)

    @property
    def influential(self) -> Array:
        """Which samples are known to have a high k."""
        return (self.pareto_k > HIGH_PARETO_K) & ~np.isinf(self.pareto_k).all()


def _left_out(logs: Array, efficiency: float) -> tuple[float, float]:
    """ArviZ refuses a likelihood whose tail is flat, as that of a sample with no counts is."""
    try:
        elpd, pareto_k, _ = array_stats.loo(logs, r_eff=efficiency)
    except ValueError:
        return np.log(logs.size) - np.logaddexp.reduce(-logs.ravel()), 0.0
    return elpd, np.nan_to_num(pareto_k, nan=np.inf, posinf=np.inf)


def loo(tree: xr.DataTree) -> Loo | None:
    """None if the tree has no log likelihood of a table."""
    logs = tree.children.get("log_likelihood")
    if logs is None or not is_described(tree) or (name := likelihood_of(tree)["table"]) not in logs:
        return None
    values = logs[name].transpose("chain", "draw", ...).values
    return Loo.of(values.reshape(*values.shape[:2], -1))


def prior_sensitivity(tree: xr.DataTree) -> pd.Series | None:
    """Of the parameters and coefficients to power-scaling the prior. It is infinite with too few draws."""
    if "log_prior" not in tree.children or (draws := draws_table(tree, (*PARAMETERS, "coef"))).empty:
        return None
    if len(draws) < 50:
        return pd.Series(np.inf, draws.columns)
    values = draws.to_numpy().reshape(tree["posterior"].sizes["chain"], -1, draws.shape[1])
    flat = xr.Dataset({"value": (("chain", "draw", "quantity"), values)})
    groups = {"posterior": flat, "log_prior": tree["log_prior"].to_dataset()}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return pd.Series(psense(xr.DataTree.from_dict(groups), group="prior")["value"].values, draws.columns)


def with_health(tree: Any) -> xr.DataTree:
    """The tree, with the figures of its chains among its attributes. Ours have them already."""
    if "r_hat" not in tree.attrs:
        arrays = (
            x.transpose("chain", "draw", ...).values for x in tree["posterior"].dataset.data_vars.values()
        )
        values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1, dtype=float)
        values, stats = values[..., np.ptp(values, axis=(0, 1)) > 0], tree.children.get("sample_stats", {})
        diverging = stats["diverging"].values if "diverging" in stats else np.zeros(1)
        tree.attrs |= Health.of(values, diverging).with_tail(values)._asdict()
    return tree


def diagnostics(tree: xr.DataTree, left_out: Loo | None, sensitivity: pd.Series | None) -> dict[str, float]:
    """The worst figures of a posterior. One that does not apply, or was not measured, is NaN."""
    return {
        **{name: tree.attrs[name] for name in ("r_hat", "ess_bulk", "ess_tail", "divergences")},
        "mean_shift": tree.attrs.get("mean_shift", np.nan),
        "pareto_k": np.nan if left_out is None else left_out.pareto_k.max(),
        "prior_sensitivity": np.nan if sensitivity is None else sensitivity.filter(regex="^(?!coef)").max(),
    }
