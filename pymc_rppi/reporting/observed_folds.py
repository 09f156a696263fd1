"""The fold changes that the table itself shows, from a log-linear fit to each part's mean share."""

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.formula.design import Design

_RIDGE = 1e-3  # in samples; it keeps the fold of a part that a level lacks finite
_MOST_STEPS = 100


def observed_folds(u: Array, design: Design) -> tuple[Array, Array]:
    """The log2 folds by term and part, over the reference, and the influence of each subject on them.

    For a single category, a fold is the ratio of the levels' mean shares, over that of the reference.
    """
    x = np.column_stack([np.ones(len(u)), design.standardised])
    slopes, influence = (np.stack(each, axis=-1) for each in zip(*(_fit(x, y) for y in u.T), strict=True))
    if design.groups is not None:
        by_sample, influence = influence, np.zeros((len(design.group_levels), *influence.shape[1:]))
        np.add.at(influence, design.groups, by_sample)

    def folds(values: Array) -> Array:
        return design.to_user_units @ (values[..., 1:, :-1] - values[..., 1:, -1:]) / np.log(2)

    return folds(slopes), folds(influence)


def _fit(x: Array, shares: Array) -> tuple[Array, Array]:
    """Poisson quasi-likelihood, by bounded Newton steps: the slopes, and each sample's influence."""
    y, slopes = shares / shares.mean(), np.zeros(x.shape[1])
    for _ in range(_MOST_STEPS):
        mean = np.exp(x @ slopes)
        curvature = (x.T * mean) @ x + _RIDGE * np.eye(len(slopes))
        step = np.linalg.solve(curvature, x.T @ (y - mean) - _RIDGE * slopes)
        longest = np.abs(x @ step).max()
        slopes += step / max(longest, 1)
        if longest < 1e-8:
            break
    return slopes, np.linalg.solve(curvature, x.T * (y - mean)).T
