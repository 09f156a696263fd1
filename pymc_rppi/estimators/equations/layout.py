"""The order of the parameters, and the sufficient statistic that goes with each."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from pymc_rppi.density.parameters import Parameters, entry_order
from pymc_rppi.density.power import powered


class Layout:
    """One vector `theta` for all parameters of a model, in the paper's order.

    The order is the diagonal of A, its upper triangle by rows, beta, b and beta_ref. The Dirichlet model has
    no entries for A, and only the PPI model has entries for b.

    Entry `a` multiplies the statistic `factor[a] * phi[first[a]] * phi[second[a]]`, where `phi` is the
    `power` of the shares and the index `p` stands for the constant 1. For the exponents that product is 1 and
    the statistic is a logarithm instead.
    `kappa[a, j]` is the power of `u_j` in the statistic, or 1 for `log u_j`, and `degree` is its row sum.
    """

    def __init__(self, p: int, model: str, power: float) -> None:
        k = p - 1
        left = np.arange(k)
        rows, columns = entry_order(k)
        if model == "dirichlet":
            rows, columns = rows[:0], columns[:0]
        linear = left if model == "ppi" else left[:0]
        self.p, self.power = p, power
        self.rows, self.columns = rows, columns
        self.A = slice(0, len(rows))
        self.beta = slice(self.A.stop, self.A.stop + k)
        self.b = slice(self.beta.stop, self.beta.stop + len(linear))
        self.size = self.b.stop + 1

        self.first, self.second = np.full((2, self.size), p)
        self.first[self.A], self.second[self.A], self.first[self.b] = rows, columns, linear
        self.factor = np.ones(self.size)
        self.factor[self.A] += rows != columns
        self.is_log, self.is_interaction = self.first == p, self.factor == 2

        kappa = np.zeros((self.size, p + 1))
        kappa[np.arange(self.size), self.first] += power
        kappa[np.arange(self.size), self.second] += power
        kappa[self.is_log, np.arange(p)] = 1
        self.kappa = np.ascontiguousarray(kappa[:, :p])
        self.degree = self.kappa.sum(axis=1)
        self.involving = [np.flatnonzero(column) for column in self.kappa.T]
        # Of parameters that the data cannot tell apart, those with the lowest priority number are kept.
        self.priority = np.where(self.is_log, 0, 1 + self.is_interaction)

    def monomials(self, u: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The statistics at the columns of the (p, n) array `u`, a row each, with 1 for a logarithm."""
        padded = np.ones((self.p + 1, u.shape[1]))
        padded[:-1] = powered(u, self.power)
        values = padded[self.first[which]]
        values *= padded[self.second[which]]
        values *= self.factor[which, None]
        return values

    def pack(
        self, A: np.ndarray, beta: np.ndarray, b: np.ndarray | None = None, beta_ref: float = 0.0
    ) -> np.ndarray:
        theta = np.empty(self.size)
        theta[self.A] = A[self.rows, self.columns]
        theta[self.beta] = beta
        theta[self.b] = 0.0 if b is None else b[self.first[self.b]]
        theta[-1] = beta_ref
        return theta

    def unpack(self, theta: np.ndarray) -> Parameters:
        """The density's parameters, unchecked."""
        A, b = np.zeros((self.p - 1, self.p - 1)), np.zeros(self.p - 1)
        A[self.rows, self.columns] = A[self.columns, self.rows] = theta[self.A]
        b[self.first[self.b]] = theta[self.b]
        return Parameters(A, b, theta[self.is_log] + 1, self.power)

    def named(self, theta: np.ndarray) -> dict[str, Any]:
        """As the arguments of `simulate`."""
        A, b, *_ = self.unpack(theta)
        return {
            "A": A,
            "beta": theta[self.beta].copy(),
            "b": b,
            "beta_ref": float(theta[-1]),
            "power": self.power,
        }

    def labels(self, parts: Sequence[str]) -> list[str]:
        return [
            *(f"A[{parts[i]}, {parts[j]}]" for i, j in zip(self.rows, self.columns, strict=True)),
            *(f"beta[{part}]" for part in parts[:-1]),
            *(f"b[{parts[i]}]" for i in self.first[self.b]),
            "beta_ref",
        ]


@cache
def get_layout(p: int, model: str = "rppi", power: float = 1.0) -> Layout:
    return Layout(p, model, power)
