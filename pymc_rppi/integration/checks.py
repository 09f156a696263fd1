"""How far an integrator's error moves a posterior, from gradients that independent draws give."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_rppi.density.parameters import Array

NOISE_ALLOWANCE = 2.0  # standard errors


class PosteriorError(NamedTuple):
    """The largest error of a posterior mean in its sds, and the largest relative error of an sd.

    The first includes the noise of its own measurement, whose largest standard error is `noise`. The second
    is far noisier, so each quantity's is taken less its allowance for noise. The `upper` figures have the
    allowance added. They were measured at so many `draws`.
    """

    mean_shift: float
    width_error: float
    noise: float
    upper_shift: float
    upper_width: float
    draws: int


class Sensitivities(NamedTuple):
    """How the mean and the width of each quantity respond to an error in the gradient with respect to z.

    An error e(z) in the log posterior moves the mean of f by Cov(f, e), which for a Gaussian posterior is
    Cov(f, z) times the mean gradient of e. The way that this varies with f itself gives the error of the
    variance.
    """

    of_means: Array
    of_scores: Array
    scores: Array

    @classmethod
    def of(cls, z: Array, quantities: Array) -> "Sensitivities":
        """Both have a row for each draw."""
        centred, scores = (z - z.mean(axis=0)) / len(z), normal_scores(quantities)
        return cls(centred.T @ standardised(quantities), centred.T @ scores, scores)

    def error(self, checked: Array, errors: Array, run: int) -> PosteriorError:
        """`errors` are those of the gradient at the draws numbered `checked`. Each `run` may share noise."""
        root_count = np.sqrt(len(errors))
        shifts = errors @ self.of_means
        between = shifts.reshape(-1, run, shifts.shape[1]).mean(axis=1).var(axis=0, ddof=1)
        inflation = np.sqrt(max(np.mean(run * between / (shifts.var(axis=0) + 1e-300)), 1))
        widths = (errors - errors.mean(axis=0)) @ self.of_scores * self.scores[checked] / 2
        width, allowance = np.abs(widths.mean(axis=0)), NOISE_ALLOWANCE * widths.std(axis=0) / root_count
        shift, noise = np.abs(shifts.mean(axis=0)), inflation * shifts.std(axis=0) / root_count
        figures = (
            shift,
            (width - allowance).clip(0),
            noise,
            shift + NOISE_ALLOWANCE * noise,
            width + allowance,
        )
        largest = np.nan_to_num(np.max(figures, axis=1), nan=np.inf, posinf=np.inf).tolist()
        return PosteriorError._make([*largest, len(errors)])


def standardised(values: Array) -> Array:
    return (
        (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300) * (np.ptp(values, axis=0) > 0)
    )


def normal_scores(values: Array) -> Array:
    """Each column's ranks on the scale of a standard normal, where a few draws cannot decide a variance."""
    return standardised(ndtri((rankdata(values, axis=0) - 0.5) / len(values)))
