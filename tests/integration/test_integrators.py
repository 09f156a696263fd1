"""Local and shared nodes, bridge sampling and the check, against Gauss-Jacobi quadrature for three parts."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_softmax, logsumexp

import pymc_rppi as rp
from pymc_rppi.density.parameters import Parameters
from pymc_rppi.integration.accuracy import smoothed
from pymc_rppi.integration.correction import Correction
from pymc_rppi.integration.local_nodes import LocalNodes, NodeCounts, _averaged_by_pool
from pymc_rppi.integration.multinomial import outlier_logp
from pymc_rppi.integration.normalizer import row_logp
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.integration.row_chains import RowChains
from pymc_rppi.integration.shared_nodes import SharedNodes, some_parameters
from pymc_rppi.integration.shared_placement import Cover
from pymc_rppi.integration.true_gradients import TrueGradients
from tests.grids import exact_count_logp, random_model
from tests.support import SMALL

ANCHOR = Point(SMALL[0], np.array([[0.3, 0.8, 1.0], [0.6, 0.4, 2.0]]))
NEARBY = Point(SMALL[0] * [[0.7, 0.9], [0.9, 1.2]], ANCHOR.alpha * [1.2, 0.85, 1.1])
ROWS = Rows(rp.simulate(*SMALL, 12, np.resize([1, 30, 200], 12), 0).astype(float), np.arange(12) % 2, 1)
WEIGHTS = np.linspace(0.5, 1, 12)


def exact(point):
    found = np.empty(12)
    for g, alpha in enumerate(point.alpha):
        rows = ROWS.groups == g
        found[rows] = exact_count_logp(ROWS.counts[rows], point.A, alpha[:-1] - 1, alpha[-1] - 1)
    return found


def slope_along(function, point, direction):
    up, down = (
        Point(*(x + h * step for x, step in zip(point, direction, strict=True))) for h in (3e-3, -3e-3)
    )
    return WEIGHTS @ (function(up) - function(down)) / 6e-3


def dot(gradient, direction):
    return sum((a * b).sum() for a, b in zip(gradient, direction, strict=True))


DIRECTIONS = [Point(NEARBY.A, 0 * NEARBY.alpha), Point(0 * NEARBY.A, NEARBY.alpha * [[1, -1, 1], [1, 1, -1]])]


def local_nodes(size):
    rng, counts = np.random.default_rng(0), NodeCounts(size, max(8 * size, 256))
    return LocalNodes.around([ANCHOR], RowChains.start(ROWS, ANCHOR, rng), counts, rng, 50)


def test_local_nodes_away_from_the_anchor():
    assert np.abs(exact(NEARBY) - exact(ANCHOR)).max() > 0.2
    assert local_nodes(2048).log_probabilities(NEARBY)[0] == pytest.approx(exact(NEARBY), abs=0.03)


def test_shared_nodes_away_from_their_centre():
    rng = np.random.default_rng(0)
    cover = Cover.of_data(ROWS.counts, True, 1, rng).around(some_parameters([ANCHOR], 1, rng), rng)
    nodes = SharedNodes(ROWS.counts, cover, 4096, rng)
    for g, alpha in enumerate(NEARBY.alpha):
        found = nodes.log_probabilities(Point(NEARBY.A, alpha[None]))[0]
        assert found[g::2] == pytest.approx(exact(NEARBY)[g::2], abs=0.03)


def test_local_nodes_hold_over_a_hundredfold_range_of_exponents():
    points = [
        Point(ANCHOR.A * factor, ANCHOR.alpha * [factor, factor, 1]) for factor in np.geomspace(1, 100, 21)
    ]
    rng = np.random.default_rng(0)
    nodes = LocalNodes.around(points, RowChains.start(ROWS, points[10], rng), NodeCounts(2048, 8192), rng, 50)
    assert np.mean([np.abs(nodes.log_probabilities(at)[0] - exact(at)) for at in points[::5]]) < 0.12


def test_an_outlier_is_right_at_points_whose_posteriors_of_it_do_not_overlap():
    rng, rows = np.random.default_rng(0), Rows.alike(np.vstack([ROWS.counts, [300, 100, 600]]), 1)
    points = [Point(np.diag([-size, -30.0]), ANCHOR.alpha[:1]) for size in np.geomspace(300, 40_000, 7)]
    nodes = LocalNodes.around(points, RowChains.start(rows, points[3], rng), NodeCounts(128, 4096), rng)
    for A, alpha in points:
        expected = rp.count_logp(rows.counts[-1], A, alpha[0, :2] - 1)
        assert nodes.log_probabilities(Point(A, alpha))[0][-1] == pytest.approx(expected, abs=2)


def test_many_groups_share_out_the_common_nodes():
    rng, rows = np.random.default_rng(0), Rows.alike(np.tile(ROWS.counts, (4, 1)), 1).apart()
    anchor = Point(ANCHOR.A, ANCHOR.alpha[0] * np.exp(np.outer(rng.normal(size=48), [1, -1, 0])))
    nodes = LocalNodes.around([anchor], RowChains.start(rows, anchor, rng), NodeCounts(1024, 16384), rng, 20)
    A, alphas = NEARBY.A, anchor.alpha * [1.2, 0.85, 1]
    expected = [
        exact_count_logp([x], A, alpha[:2] - 1)[0] for x, alpha in zip(rows.counts, alphas, strict=True)
    ]
    assert len(nodes.table.common_weights) == 8
    assert nodes.log_probabilities(Point(A, alphas))[0] == pytest.approx(expected, abs=0.1)


def test_groups_of_one_pool_share_the_level_of_their_normalizers():
    """Each has few draws for its own bridge, whose error would tell on whether its row is an outlier."""
    rng, rows = np.random.default_rng(0), Rows.alike(np.tile(ROWS.counts, (16, 1)), 1).apart()
    anchor = Point(ANCHOR.A, ANCHOR.alpha[0] * np.exp(np.outer(rng.normal(0, 0.3, 192), [1, -1, 0])))
    nodes = LocalNodes.around([anchor], RowChains.start(rows, anchor, rng), NodeCounts(8, 65536), rng)
    true = np.array([rp.log_normalizer(anchor.A, alpha[:2] - 1).value for alpha in anchor.alpha])
    found = _averaged_by_pool(true + rng.normal(0, 0.3, 192), nodes.table, anchor.alpha, rows)
    assert np.sqrt(np.mean((found - true) ** 2)) < 0.17
    assert _averaged_by_pool(true, nodes.table, anchor.alpha, rows) == pytest.approx(true, abs=0.01)


def test_a_distribution_that_falls_between_the_nodes_makes_no_deep_false_mode():
    """At ``A = 0``, where the counts are Dirichlet-multinomial."""
    rng, A, broad = np.random.default_rng(0), np.zeros((8, 8)), np.full((1, 9), 2.0)
    counts = rng.multinomial(20_000, rng.dirichlet(broad[0], 1))
    rows, narrow = Rows.alike(counts.astype(float), 1), counts * rng.lognormal(-2, 0.2, (100, 9))
    points = [Point(A, broad * rng.lognormal(0, 0.2, 9)) for _ in range(64)]
    free = LocalNodes.around(points, RowChains.start(rows, points[0], rng), NodeCounts(64, 1024), rng)
    capped = free.capped(points)
    [usual], true = (stats.dirichlet_multinomial.logpmf(counts, a, 20_000) for a in (broad, narrow))
    found, cut = (
        max(nodes.log_probabilities(Point(A, alpha[None]))[0][0] for alpha in narrow[true < usual])
        for nodes in (free, capped)
    )
    assert found > usual + 30
    assert cut == pytest.approx(usual + np.log(1024), abs=1)
    for point in points:
        assert capped.log_probabilities(point)[0] == free.log_probabilities(point)[0]


def gradient_along(nodes, direction):
    return dot(nodes.gradient(NEARBY, nodes.log_probabilities(NEARBY)[1], WEIGHTS), direction)


def test_gradients_are_those_of_the_values():
    nodes = local_nodes(32)
    for direction in DIRECTIONS:
        expected = slope_along(lambda at: nodes.log_probabilities(at)[0], NEARBY, direction)
        assert gradient_along(nodes, direction) == pytest.approx(expected, rel=1e-3, abs=3e-3)


def test_a_correction_makes_gradients_exact_and_levels_off_far_away():
    nodes, rng = local_nodes(8), np.random.default_rng(1)
    points = [Point(*(x * np.exp(rng.normal(0, 0.02)) for x in NEARBY)) for _ in range(32)]
    corrected = nodes.corrected(TrueGradients.of(nodes.chains, points, [WEIGHTS] * 32, rng))
    expected = np.array([slope_along(exact, NEARBY, direction) for direction in DIRECTIONS])
    before, after = (
        np.abs([gradient_along(each, direction) for direction in DIRECTIONS] - expected).max()
        for each in (nodes, corrected)
    )
    assert after < 0.1 < before / 3
    far = Point(30 * NEARBY.A, 30 * NEARBY.alpha)
    assert np.abs((corrected.log_probabilities(far)[0] - nodes.log_probabilities(far)[0]).sum()) < 1


def test_a_correction_follows_an_error_that_bends_in_each_subjects_own_exponents():
    rng = np.random.default_rng(0)
    bend, logs = rng.normal(size=(40, 3)), rng.normal(0, 0.5, (300, 40, 3))
    points = [Point(ANCHOR.A, np.exp(own)) for own in logs]
    errors = [Point(0 * ANCHOR.A, bend * own / np.exp(own)) for own in logs]
    assert Correction.of_errors(points, errors, np.ones(40)).bend == pytest.approx(bend, rel=0.08, abs=0.02)


def test_a_correction_has_no_shared_slope_in_an_exponent_whose_mean_is_held():
    rng, x = np.random.default_rng(0), np.array([[-1.0], [0.0], [1.0]])
    slopes, totals = rng.normal(size=(2, 50))
    points = [
        Point(ANCHOR.A, np.exp([total, 0, 0] + x * [0, 0, slope]))
        for slope, total in zip(slopes, totals, strict=True)
    ]
    found = Correction.none(points[0]).plus(points, totals + slopes, np.array([1, 1, 0.99]))
    assert found.slope.alpha == pytest.approx(np.tile([1 / 3, 0, 0], (3, 1)), abs=0.1)


def test_shared_nodes_on_a_gross_outlier_against_plain_sums():
    rng, theta = np.random.default_rng(0), Parameters(300 * SMALL[0], np.zeros(2), ANCHOR.alpha[0])
    rows, point = (
        Rows.alike(np.vstack([ROWS.counts[:11], [800, 800, 400]]), 1),
        Point(theta.A, theta.alpha[None]),
    )
    nodes = SharedNodes(rows.counts, Cover.of_data(rows.counts, True, 1, rng), 512, rng)
    places, row_of, starts, columns, log_L = nodes.found
    terms = np.split(log_L + log_softmax(places.log_terms(theta))[columns], starts[1:-1])
    found, work = nodes.log_probabilities(point)
    assert found[-1] < -1000
    assert found == pytest.approx(np.array([logsumexp(row) for row in terms])[row_of])
    expected = slope_along(lambda at: nodes.log_probabilities(at)[0], point, point)
    assert dot(nodes.gradient(point, work, WEIGHTS), point) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_bridge_sampling_on_random_models(seed):
    A, beta = random_model(seed)
    counts = rp.simulate(A, beta, 8, [0, 1, 5, 20, 50, 100, 200, 300], seed).astype(float)
    found = row_logp(counts, A, np.append(beta + 1, 1), np.random.default_rng(seed))
    assert found == pytest.approx(exact_count_logp(counts, A, beta), abs=0.15)
    assert np.mean(found - exact_count_logp(counts, A, beta)) == pytest.approx(0, abs=0.04)


def test_without_a_tilt_rows_are_dirichlet_multinomial():
    alpha, totals = ANCHOR.alpha[ROWS.groups], ROWS.counts.sum(axis=1)
    usual, outlying = (stats.dirichlet_multinomial.logpmf(ROWS.counts, a, totals) for a in (alpha, [0.5] * 3))
    assert outlier_logp(ROWS.counts) == pytest.approx(outlying)
    found = row_logp(ROWS.counts, np.zeros((2, 2)), alpha, np.random.default_rng(0), outlier_share=0.2)
    assert found == pytest.approx(np.log(0.8 * np.exp(usual) + 0.2 * np.exp(outlying)))


def test_importance_weights_point_the_right_way():
    draws = np.random.default_rng(0).standard_normal(4000)
    log_weights, k = smoothed(0.5 * draws)
    assert np.exp(log_weights) @ draws == pytest.approx(0.5, abs=0.06)
    assert k < 0.5 < smoothed(0.49 * draws**2)[1]
    assert smoothed(draws[:20])[1] == np.inf


def test_count_logp_of_a_large_table_against_quadrature():
    counts = rp.simulate(*SMALL, 2500, np.arange(200, 2700), 0)
    found = rp.count_logp(counts, *SMALL)
    assert found[:12] == pytest.approx(exact_count_logp(counts[:12], *SMALL), abs=0.02)
