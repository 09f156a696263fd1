"""How far an integrator's error moves a posterior, from gradients that independent draws give."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, LARGEST_WIDTH_ERROR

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

    @property
    def is_small(self) -> bool:
        return self.mean_shift <= LARGEST_SHIFT and self.width_error <= LARGEST_WIDTH_ERROR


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

    def shifts(self, errors: Array) -> tuple[Array, Array]:
        """How far each mean is moved, in its sds, and the standard error of that.

        `errors` are those of the gradient, by run and draw. The draws of a run may share noise.
        """
        shifts, (runs, each) = errors @ self.of_means, errors.shape[:2]
        variance, between = shifts.var(axis=(0, 1)), shifts.mean(axis=1).var(axis=0, ddof=1)
        inflation = max(np.mean(each * between / (variance + 1e-300)), 1)
        return np.abs(shifts.mean(axis=(0, 1))), np.sqrt(inflation * variance / (runs * each))

    def error(self, checked: Array, errors: Array) -> PosteriorError:
        """`errors` are as for `shifts`, at the draws numbered `checked`."""
        shift, noise = self.shifts(errors)
        widths = (
            np.vstack(list(errors - errors.mean(axis=(0, 1)))) @ self.of_scores * self.scores[checked] / 2
        )
        width = np.abs(widths.mean(axis=0))
        allowance = NOISE_ALLOWANCE * widths.std(axis=0) / np.sqrt(len(checked))
        return PosteriorError(
            mean_shift=_largest(shift),
            width_error=_largest((width - allowance).clip(0)),
            noise=_largest(noise),
            upper_shift=_largest(shift + NOISE_ALLOWANCE * noise),
            upper_width=_largest(width + allowance),
            draws=len(checked),
        )


def _largest(values: Array) -> float:
    return float(np.nan_to_num(values.max(), nan=np.inf, posinf=np.inf))


def standardised(values: Array) -> Array:
    return (
        (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300) * (np.ptp(values, axis=0) > 0)
    )


def normal_scores(values: Array) -> Array:
    """Each column's ranks on the scale of a standard normal, where a few draws cannot decide a variance."""
    return standardised(ndtri((rankdata(values, axis=0) - 0.5) / len(values)))
