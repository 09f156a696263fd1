"""Simulated data for the estimator studies: the paper's Simulations 1-8, and other kinds of outliers."""

from typing import NamedTuple

import numpy as np

from pymc_rppi import simulate
from tests.support import MODEL_1, MODEL_2

TOTAL = 2000


class Design(NamedTuple):
    """A model, a sample size, how the first rows are replaced by outliers, and the robust fit's settings."""

    A: np.ndarray
    beta: np.ndarray
    n: int
    counts: bool
    c: float
    k: int
    outliers: int = 0
    kind: str | tuple[float, ...] = "uniform"

    @property
    def truth(self):
        return np.concatenate([self.A.diagonal(), self.A[np.triu_indices(len(self.A), 1)], self.beta])

    def samples(self, count, seed):
        """An array of `count` data sets."""
        rng = np.random.default_rng(seed)
        u = simulate(self.A, self.beta, count * self.n, random_seed=rng).reshape(count, self.n, -1)
        u[:, : self.outliers] = self._outliers(u[:, : self.outliers], rng)
        if not self.counts:
            return u
        x = rng.multinomial(TOTAL, u)
        if not isinstance(self.kind, str):
            x[:, : self.outliers] = np.round(TOTAL * np.array(self.kind))
        return x

    def _outliers(self, rows, rng):
        if not isinstance(self.kind, str):
            return self.kind
        shape, p = rows.shape[:2], rows.shape[2]
        if self.kind == "uniform":  # anywhere on the simplex
            return rng.dirichlet(np.ones(p), shape)
        share = rng.uniform(0.15, 0.6, (*shape, 1))  # a bloom of one concentrated part
        return (1 - share) * rows + share * np.eye(p)[rng.integers(self.k, size=shape)]


def paper_design(number):
    first = number <= 4
    model, n, c, k = (MODEL_1, 92, 0.7, 2) if first else (MODEL_2, 94, 1.25, 4)
    point = (0.4, 0.4, 0.0, 0.0, 0.2) if first else (0.4, 0.3, 0.2, 0.1, 0.0)
    return Design(*model, n, number % 2 == 0, c, k, 5 * ((number - 1) % 4 >= 2), point)


def sized_model(p):
    """A model of p parts, two thirds of them concentrated, with neighbours weakly correlated."""
    k = max(1, 2 * p // 3)
    scale = np.concatenate([np.geomspace(0.006, 0.025, k), np.full(p - 1 - k, 0.1)])
    correlation = np.eye(p - 1) - 0.2 * (np.eye(p - 1, k=1) + np.eye(p - 1, k=-1))
    beta = np.concatenate([np.linspace(-0.75, -0.4, k), np.zeros(p - 1 - k)])
    return -correlation / np.outer(scale, scale), beta, k


def scattered_designs():
    """Count data with 2% to 10% of outliers that are not all alike, by name."""
    bases = {"model 1": paper_design(2), "model 2": paper_design(6)}
    for p, n in [(3, 100), (7, 200), (10, 300)]:
        A, beta, k = sized_model(p)
        bases[f"p = {p}"] = Design(A, beta, n, True, 0.7, k)
    return {
        f"{name}, {share:.0%} {kind}": base._replace(outliers=round(share * base.n), kind=kind)
        for name, base in bases.items()
        for kind in ("uniform", "bloom")
        for share in (0.02, 0.1)
    }
