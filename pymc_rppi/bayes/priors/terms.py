"""Independent prior terms: the one statement of the latent models' priors.

`default.add_terms` makes PyMC variables of them. `Terms` gives the same density in NumPy, as a function of
the point z that holds those variables after PyMC's own transforms.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from pymc_rppi.compiled import compiled_brief
from pymc_rppi.density.parameters import Array

_LINKS = {"Normal": (np.positive, np.positive), "LogNormal": (np.exp, np.log)}
_LINKS["Beta"] = (special.expit, special.logit)


class Term(NamedTuple):
    """A PyMC distribution and its two parameters, which have the variable's shape."""

    name: str
    family: Literal["Normal", "LogNormal", "Beta"]
    first: Array
    second: Array
    dims: tuple[str, ...] = ()

    def log_density(self, z: Array) -> Array:
        """The log density of each entry of the variable itself, at its transformed value."""
        if self.family == "Beta":
            logs = (self.first - 1) * special.log_expit(z) + (self.second - 1) * special.log_expit(-z)
            return logs - special.betaln(self.first, self.second)
        normal = -(((z - self.first) / self.second) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.second)
        return normal - z if self.family == "LogNormal" else normal


def concentration_term(d: int) -> Term:
    """The prior of ``beta + 1``. Its median is below 1, since sparse parts are common."""
    return Term("concentration", "LogNormal", np.full(d, -1.0), np.full(d, 2.0), ("part",))


class Terms:
    """Terms laid end to end. Those without entries, such as the pairs of a single part, are left out."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.by_name = {term.name: term for term in terms if term.first.size}
        kept = list(self.by_name.values())
        ends = np.cumsum([term.first.size for term in kept]).tolist()
        self.where = {t.name: slice(end - t.first.size, end) for t, end in zip(kept, ends, strict=True)}
        is_beta = np.concatenate([np.full(term.first.size, term.family == "Beta") for term in kept])
        first = np.concatenate([term.first.ravel() for term in kept]).astype(float)
        second = np.concatenate([term.second.ravel() for term in kept]).astype(float)
        self.arrays = is_beta, first, second
        self.location, self.spread = first.copy(), second.copy()  # the mode and the sd of z
        a, b = first[is_beta], second[is_beta]
        self.location[is_beta] = np.log(a / b)
        self.spread[is_beta] = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))

    def log_density(self, z: Array) -> tuple[float, Array]:
        """The log density of z without its constant, and its gradient."""
        return log_prior(z, *self.arrays)

    def part(self, z: Array, name: str) -> Array:
        """The transformed values of one variable, at points along the last axis."""
        return z[..., self.where[name]].reshape(z.shape[:-1] + self.by_name[name].first.shape)

    def variables(self, z: Array) -> dict[str, Array]:
        return {name: _LINKS[term.family][0](self.part(z, name)) for name, term in self.by_name.items()}

    def from_variables(self, posterior: Any) -> Array:
        """z, from each variable's values by chain and draw."""
        values = [_LINKS[x.family][1](np.asarray(posterior[name], float)) for name, x in self.by_name.items()]
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in values], axis=-1)

    def log_densities(self, z: Array) -> dict[str, Array]:
        return {name: term.log_density(self.part(z, name)) for name, term in self.by_name.items()}


@compiled_brief
def log_prior(z: Array, is_beta: Array, first: Array, second: Array) -> tuple[float, Array]:
    value, grad = 0.0, np.empty(len(z))
    for k in range(len(z)):
        if is_beta[k]:
            odds, total = np.exp(-abs(z[k])), first[k] + second[k]
            value += first[k] * min(z[k], 0.0) - second[k] * max(z[k], 0.0) - total * np.log(1 + odds)
            grad[k] = first[k] - total * (1.0 if z[k] > 0 else odds) / (1 + odds)
        else:
            value -= ((z[k] - first[k]) / second[k]) ** 2 / 2
            grad[k] = (first[k] - z[k]) / second[k] ** 2
    return value, grad
