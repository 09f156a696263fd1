"""Measuring a quadrature's error against independent, finer nodes."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from pymc_rppi.density.parameters import Array

TOLERANCE = 0.1  # for the sd, over the posterior, of the error of the total log likelihood
LARGEST_SHIFT = 0.2  # of a posterior mean, in its sds
LARGEST_WIDTH_ERROR = 0.15  # of a posterior sd, as a share of it
_FEWEST_DRAWS = 30  # for a Pareto k


class _TotalError(NamedTuple):
    error: float
    reference_error: float
    log_weights: Array
    pareto_k: float


class QuadratureCheck(_TotalError):
    """How far a quadrature moved a posterior. It unpacks as its first four attributes.

    Attributes
    ----------
    error : float
        The sd, over the draws, of the error of the total log likelihood. To first order, no posterior mean
        is off by more than this many posterior sds, and most are off by far less.
    reference_error : float
        The same figure for the finer nodes that it was measured against.
    log_weights : ndarray
        Normalised, Pareto-smoothed log weights that correct each checked draw.
    pareto_k : float
        The tail index of those weights. They can be trusted below 0.5.
    mean_shift : float
        The largest error of a free variable's posterior mean, in its sds.
    width_error : float
        The largest relative error of a free variable's posterior sd.
    """

    mean_shift: float = 0.0
    width_error: float = 0.0


def measure(used: Array, first: Array, second: Array) -> QuadratureCheck:
    """Compare total log likelihoods at some draws with those from two independent node sets."""
    gap = (first + second) / 2 - used
    return QuadratureCheck(float(gap.std()), float((first - second).std() / 2), *smoothed(gap))


def smoothed(log_ratios: Array, efficiency: float = 1.0) -> tuple[Array, float]:
    """Normalised Pareto-smoothed log weights, and their k.

    Equal ratios are left alone, at k = 0. So are too few to judge, at an infinite k.
    """
    log_ratios = log_ratios - log_ratios.max()
    top = np.sort(log_ratios)[-max(5, min(len(log_ratios) // 5, int(3 * len(log_ratios) ** 0.5))) :]
    few = len(log_ratios) < _FEWEST_DRAWS
    if few or np.ptp(top) < 1e-6:
        return log_ratios - np.logaddexp.reduce(log_ratios), np.inf if few else 0.0
    with np.errstate(all="ignore"):
        # ArviZ takes log likelihoods to leave out, which are the negatives of log ratios.
        log_weights, pareto_k = array_stats.psislw(-log_ratios, r_eff=efficiency)
    return log_weights, float(np.nan_to_num(pareto_k, nan=np.inf, posinf=np.inf))
