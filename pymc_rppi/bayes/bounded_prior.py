"""The bounded prior in NumPy, on the unconstrained space that samplers move in.

``A = -S (C + N) S``, with S diagonal, C a correlation matrix and N >= 0 off the diagonal, so that
``u' A u <= 0`` on the simplex and no far mode can appear. The point z holds log S, the logits of C's
partial correlations, log N and log(beta + 1): the values of `priors.default_priors`' free variables
after PyMC's own transforms.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rppi.bayes import kernels
from pymc_rppi.density.parameters import Array, Parameters, from_natural, listed

VARIABLES = ("A_scale", "A_partial", "A_exclusion", "alpha")
_LKJ_ETA = 2.0


class BoundedPrior(NamedTuple):
    """Normal locations and widths in z, except that the logits' `width` is the shape of a symmetric beta."""

    d: int
    location: Array
    width: Array

    @classmethod
    def for_proportions(cls, u: Array) -> "BoundedPrior":
        d = u.shape[1] - 1
        column = np.triu_indices(d, 1)[0]
        root_mean_square = np.sqrt(np.maximum(np.mean(u[:, :-1] ** 2, axis=0), 1e-16))
        pairs = np.ones(len(column))
        return cls(
            d,
            np.r_[-1 - np.log(root_mean_square), 0 * pairs, -1.5 * pairs, np.zeros(d)],
            np.r_[np.full(d, 1.5), _LKJ_ETA + (d - 2 - column) / 2, 1.5 * pairs, np.full(d, 1.5)],
        )

    def split(self, z: Array) -> list[Array]:
        m = self.d * (self.d - 1) // 2
        return np.split(z, [self.d, self.d + m, self.d + 2 * m], axis=-1)

    @property
    def spread(self) -> Array:
        """The standard deviation of each coordinate."""
        scale, shape, exclusion, alpha = self.split(self.width)
        return np.r_[scale, np.sqrt(2 * special.polygamma(1, shape)), exclusion, alpha]

    def natural(self, z: Array) -> Array:
        """The parameter vectors pi at points along the last axis."""
        points = np.ascontiguousarray(z, dtype=float).reshape(-1, z.shape[-1])
        pi = np.empty((len(points), self.d * (self.d + 3) // 2))
        pull, grad = np.zeros(pi.shape[1]), np.empty(z.shape[-1])
        for point, out in zip(points, pi, strict=True):
            kernels.log_prior(point, *self, out, pull, grad)
        return pi.reshape(*z.shape[:-1], -1)

    def matrices(self, z: Array) -> tuple[Array, Array]:
        """`A` and `beta` at points along the last axis."""
        return from_natural(self.natural(z), self.d)

    def parameters(self, z: Array) -> list[Parameters]:
        return listed(*self.matrices(np.atleast_2d(z)))

    def variables(self, z: Array) -> dict[str, Array]:
        """The model's free variables, by name. With two parts there are no pairs."""
        links = (np.exp, special.expit, np.exp, np.exp)
        values = zip(VARIABLES, links, self.split(z), strict=True)
        return {name: link(value) for name, link, value in values if value.shape[-1]}

    def from_variables(self, values: dict[str, Array]) -> Array:
        links = zip(VARIABLES, (np.log, special.logit, np.log, np.log), strict=True)
        return np.concatenate([link(values[name]) for name, link in links if name in values], axis=-1)

    def log_densities(self, z: Array) -> dict[str, Array]:
        """The log prior density of each entry of `variables`."""
        found = {}
        for name, x, mu, width in zip(
            VARIABLES, *map(self.split, (z, self.location, self.width)), strict=True
        ):
            if name == "A_partial":
                logs = special.log_expit(x) + special.log_expit(-x)
                found[name] = (width - 1) * logs - special.betaln(width, width)
            else:
                found[name] = -(((x - mu) / width) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * width) - x
        return {name: value for name, value in found.items() if value.shape[-1]}

    def nearest(self, A: Array, beta: Array) -> Array:
        """An interior point that gives these parameters or, if the prior rules them out, close ones."""
        typical = np.exp(self.location[: self.d])
        scale = np.sqrt(np.maximum(-np.diag(A), 0))
        scale = np.where(scale > 0.01 * typical, scale, typical)
        upper = np.triu_indices(self.d, 1)
        M = np.clip(-A / np.outer(scale, scale), -1, 500)
        C = _correlation_below(M)
        L = np.linalg.cholesky(C)
        rest = np.sqrt(np.maximum(1 - np.cumsum(L**2, axis=1) + L**2, 1e-12))
        partial = np.clip((L / rest).T[upper], -0.9999, 0.9999)
        exclusion = np.maximum((M - C)[upper], 1e-3)
        return np.r_[
            np.log(scale), 2 * np.arctanh(partial), np.log(exclusion), np.log(np.maximum(beta + 1, 0.01))
        ]


def _correlation_below(M: Array) -> Array:
    """A correlation matrix below `M` off the diagonal, by the widest margin that projections find."""
    for margin in (0.2, 0.05, 0.01, 0.002):
        C = np.minimum(M - margin, 0.3)
        for _ in range(200):
            C = np.minimum(C, M - margin)
            np.fill_diagonal(C, 1)
            values, vectors = np.linalg.eigh(C)
            if values[0] > margin / 2:
                return C
            C = (vectors * np.maximum(values, margin)) @ vectors.T
    shrink = 0.95 / (1 - values[0])
    return shrink * (vectors * values) @ vectors.T + (1 - shrink) * np.eye(len(M))
