"""The generalised likelihood: a Gaussian on a scale that may bend from linear to logarithmic.

An estimate of a diagonal entry of A, or of a small `beta + 1`, errs by a factor more than by a difference. So
each parameter x has the scale `asinh(bend * x) / bend`, which is x itself near 0 and for `bend = 0`, and like
a logarithm beyond `1 / bend`. Unlike a logarithm it allows either sign.

References
----------
Burbidge, Magee and Robb (1988), Alternative transformations to handle extreme values of the dependent
variable, Journal of the American Statistical Association 83.
"""

from typing import NamedTuple

import numpy as np

BENDS = np.array([0.0, 0.25, 0.5, 1.0, 2.0, 4.0])  # Over a parameter's standard deviation.


class ScoreLikelihood(NamedTuple):
    """The density of `pi` under which `root @ (bent(pi, bend) - center)` is standard normal.

    `pi` holds the diagonal of A, its upper triangle by rows, `beta + 1`, and `beta_ref + 1` if that is free.
    With a formula, `coef` by rows and `coef_ref` follow.

    Attributes
    ----------
    center : ndarray of shape (q,)
    root : ndarray of shape (r, q)
        A square root of the precision. Parameters that the data cannot identify have columns of zeros.
    bend : ndarray of shape (q,)
    calibration : str
        The calibration's name, or the learning rate as text.
    """

    center: np.ndarray
    root: np.ndarray
    bend: np.ndarray
    calibration: str

    @property
    def sd(self) -> np.ndarray:
        """Each parameter's standard deviation on its bent scale; infinite if it is not identified."""
        norms, sd = np.linalg.norm(self.root, axis=0), np.full(len(self.center), np.inf)
        known = norms > 0
        inverse = np.linalg.pinv(self.root[:, known] / norms[known], rcond=1e-14)
        sd[known] = np.linalg.norm(inverse, axis=1) / norms[known]
        return sd

    def residuals(self, pi: np.ndarray) -> np.ndarray:
        return (bent(pi, self.bend) - self.center) @ self.root.T

    def without(self, positions: list[int]) -> "ScoreLikelihood":
        """The likelihood of the other parameters, with these integrated out."""
        kept, gone = np.delete(np.arange(len(self.center)), positions), self.root[:, positions]
        along = np.linalg.qr(gone[:, gone.any(axis=0)]).Q
        root = np.linalg.qr(self.root[:, kept] - along @ (along.T @ self.root[:, kept])).R
        return ScoreLikelihood(self.center[kept], root, self.bend[kept], self.calibration)


def bent(x: np.ndarray, bend: np.ndarray) -> np.ndarray:
    return np.where(bend > 0, np.arcsinh(bend * x) / np.where(bend > 0, bend, 1), x)


def straightened(y: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """The inverse of `bent`, kept well inside the range of floating point."""
    return np.where(bend > 0, np.sinh(np.clip(bend * y, -100, 100)) / np.where(bend > 0, bend, 1), y)


def best_bends(draws: np.ndarray) -> np.ndarray:
    """For each column, the bend under which a normal distribution gives the draws the highest likelihood."""
    bends = BENDS[:, None, None] / draws.std(axis=0)
    losses = np.log(bent(draws, bends).std(axis=1)) + np.log(np.hypot(1, bends * draws)).mean(axis=1)
    return bends[losses.argmin(axis=0), 0, range(draws.shape[1])]
