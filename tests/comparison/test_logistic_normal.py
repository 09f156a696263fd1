"""The logistic-normal multinomial baseline, against a grid over its two log-ratios."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_rppi.comparison.logistic_normal import LogisticNormal

TRUTH = LogisticNormal(np.array([[-3.0, -1.0], [0.8, 0.0]]), np.array([[3.0, -0.9], [-0.9, 1.0]]))


def simulated(n, totals, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    ratios = x @ TRUTH.slopes + rng.multivariate_normal([0, 0], TRUTH.covariance, n)
    return rng.multinomial(np.resize(totals, n), softmax(np.pad(ratios, ((0, 0), (0, 1))), axis=1)) * 1.0, x


def test_probabilities_against_quadrature():
    counts, x = simulated(12, [1, 10, 100, 1000])
    axis = np.linspace(-14, 8, 700)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    shares, area = softmax(np.pad(grid, ((0, 0), (0, 1))), axis=1), (axis[1] - axis[0]) ** 2
    expected = [
        stats.multinomial.pmf(row, row.sum(), shares)
        @ stats.multivariate_normal.pdf(grid, mean, TRUTH.covariance)
        for row, mean in zip(counts, x @ TRUTH.slopes, strict=True)
    ]
    assert (counts == 0).sum() > 6
    found = TRUTH.log_probability(counts, x, np.random.default_rng(0))
    assert found == pytest.approx(np.log(area * np.array(expected)), abs=0.01)


def test_the_parameters_are_recovered_from_counts_with_many_zeros():
    counts, x = simulated(3000, [30])
    assert (counts[:, 0] == 0).mean() > 0.35
    found = LogisticNormal.fitted(counts, x, np.random.default_rng(0))
    assert found.slopes == pytest.approx(TRUTH.slopes, abs=0.1)
    assert found.covariance == pytest.approx(TRUTH.covariance, rel=0.12)


def test_a_part_that_a_fold_lacks_leaves_the_scores_finite():
    counts, x = simulated(40, [10**6, 50])
    train = counts * [0, 1, 1]
    found = LogisticNormal.fitted(train, x, np.random.default_rng(0))
    assert np.isfinite(found.log_probability(counts, x, np.random.default_rng(0))).all()
