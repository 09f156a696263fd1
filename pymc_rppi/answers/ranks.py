"""The second witness of a pair: the partial correlation of two parts' ranks, less what closure gives it.

It assumes nothing of how each part is distributed, whereas `A` also takes up a part's own shape.
"""

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri, stdtr
from scipy.stats import rankdata

from pymc_rppi.answers.fits import Observed
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.weights import effective_size

SHUFFLES = 200


def rank_z(observed: Observed, rng: np.random.Generator) -> Array:
    """For each pair of parts but the reference, against tables in which each part is shuffled on its own."""
    zeros = _expected_zeros(observed)  # a very shallow sample has no ranks to speak of, and is left out
    observed = observed.weighted(1.0 * (zeros < np.median(zeros) + 0.25))
    u, design = observed.proportions, observed.design
    terms = np.ones((len(u), 1)) if design is None else design.with_intercept
    basis = orth(np.column_stack([terms, _expected_zeros(observed)]), 1e-6)
    i, j = np.triu_indices(u.shape[1] - 1, 1)
    scores = _normal_scores(u)
    fitted, ordered = basis @ (basis.T @ scores), np.sort(u, axis=0)

    def shuffled() -> Array:
        """Each part keeps its own amounts, and the way that they go with the covariates."""
        order = np.argsort(fitted + rng.permuted(scores - fitted, axis=0), axis=0)
        table = np.empty(u.shape)
        np.put_along_axis(table, order, amounts, axis=0)
        return table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)

    # Closing a table narrows its large parts. So find the amounts that close to the observed distributions.
    amounts = ordered
    for _ in range(5):
        closed = np.mean([np.sort(shuffled(), axis=0) for _ in range(10)], axis=0)
        amounts = np.sort(amounts * (ordered + 1e-300) / (closed + 1e-300), axis=0)

    def correlations(own: Array) -> Array:
        return -np.arctanh(np.clip(own.T @ own, -0.999, 0.999)[i, j])

    own = _own_parts(u, basis)
    by_chance = np.array([correlations(_own_parts(shuffled(), basis)) for _ in range(SHUFFLES)])
    t = (correlations(own) - by_chance.mean(axis=0)) / (by_chance.std(axis=0, ddof=1) + 1e-12)
    # A part that is seldom seen rests on a few samples, and its tails are longer than the normal's.
    deciding = effective_size(own.T**2 + 1e-100)
    freedom = np.minimum(deciding[i], deciding[j])
    if design is not None and design.groups is not None:
        t /= np.sqrt(_design_effect(own[:, i] * own[:, j], design.groups))
        freedom = np.minimum(freedom, len(design.group_levels) - 1)
    return -np.sign(t) * ndtri(np.maximum(stdtr(freedom, -np.abs(t)), 1e-300))


def _expected_zeros(observed: Observed) -> Array:
    """The share of zeros to expect at each sample's depth. Parts that shallow samples lack are no pair."""
    if observed.totals is None:
        return np.zeros(len(observed.proportions))
    shares = np.quantile(observed.proportions[:, :-1], np.linspace(0.01, 0.99, 50))
    return np.exp(-np.outer(observed.totals, shares)).mean(axis=1)


def _normal_scores(u: Array) -> Array:
    """Shares that differ only by rounding are tied."""
    return ndtri((rankdata(u.astype(np.float32), axis=0) - 0.5) / len(u))


def _own_parts(u: Array, basis: Array) -> Array:
    """What is left of each part's scores given the terms and the other parts, scaled to a length of 1.

    The product of two such columns is minus the pair's partial correlation.
    """
    scores = _normal_scores(u[:, :-1])
    scores -= basis @ (basis.T @ scores)
    own = scores @ np.linalg.inv(scores.T @ scores + 1e-6 * np.eye(scores.shape[1]))
    return own / (np.linalg.norm(own, axis=0) + 1e-300)


def _design_effect(products: Array, subjects: Array) -> Array:
    """How many times the variance of each column's sum is that of independent samples, but at least once."""
    products = products - products.mean(axis=0)
    by_subject = np.zeros((subjects.max() + 1, products.shape[1]))
    np.add.at(by_subject, subjects, products)
    variance = len(by_subject) * by_subject.var(axis=0, ddof=1)
    return np.maximum(variance / (np.sum(products**2, axis=0) + 1e-300), 1)
