"""Far modes, and the nearest parameters without one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_rppi as rp
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import check_parameters
from pymc_rppi.estimators import admissible
from pymc_rppi.estimators.equations.layout import get_layout
from pymc_rppi.estimators.equations.specification import Solution
from tests import oracle
from tests.benchmarks.designs import paper_design
from tests.benchmarks.study import attempt
from tests.support import MODEL_1, MODEL_2


@pytest.fixture(scope="module")
def far_fits():
    fits = [attempt(rp.robust_alr_sme, x, 0.7, 2, MODEL_1) for x in paper_design(2).samples(30, seed=1)]
    return [fit for fit in fits if Tilt.of(fit.A, 1).maximum()[0] > 8]


@pytest.mark.parametrize(
    "model",
    [
        MODEL_1,
        MODEL_2,
        ([[6.0]], [-0.5]),
        ([[30, -90], [-90, 0]], [3, 60]),
        ([[-2e3, 0], [0, -2e3]], [200, 200]),
    ],
)
def test_a_model_is_admissible_for_its_own_data(model):
    assert admissible.is_admissible(check_parameters(*model), rp.simulate(*model, 100, random_seed=1))


def test_a_peak_on_an_edge_is_found():
    u = rp.simulate([[-1e4, 0], [0, -1e4]], [-0.5, -0.5], 100, random_seed=1)
    assert_allclose(
        admissible.far_mode(check_parameters([[-1e4, 10_100], [10_100, -1e4]], [-0.5, -0.5]), u),
        [0.5, 0.5, 0],
    )
    assert admissible.far_mode(check_parameters([[-1e4, 10_002], [10_002, -1e4]], [-0.5, -0.5]), u) is None


def test_the_nearest_exponent_is_the_gaussian_projection():
    rng, layout = np.random.default_rng(1), get_layout(3)
    theta, spread = np.array([-500, -500, 0, -1.1, 0, 0]), rng.normal(size=(6, 20)) * 0.1
    spread[-1] = 0
    covariance, u = spread @ spread.T, rng.dirichlet([1, 1, 50], 20)
    nearest = admissible.nearest_admissible(layout, Solution(theta, theta != 1, np.ones(20)), covariance, u)
    assert_allclose(nearest - theta, covariance[3] / covariance[3, 3] * 0.12, rtol=1e-3, atol=1e-9)


def test_the_nearest_parameters_are_admissible_and_closer_than_the_truth(far_fits):
    assert len(far_fits) >= 3
    for fit in far_fits:
        assert not fit.admissible
        assert "mode far from the data" in repr(fit)
        A, beta = fit.nearest_admissible()
        assert set(fit.summary()["fault"]) == {"far mode"}
        assert_allclose(fit.summary()["nearest_admissible"], oracle.pack(A, beta - 1), atol=1e-12)
        assert Tilt.of(A, 1).maximum()[0] < 3
        moves = [oracle.pack(*other) - oracle.pack(fit.A, fit.beta) for other in ((A, beta), MODEL_1)]
        to_nearest, to_truth = (move @ np.linalg.solve(fit.covariance, move) for move in moves)
        assert to_nearest < to_truth / 2


def test_the_last_resort_is_admissible_too(far_fits, monkeypatch):
    monkeypatch.setattr(admissible, "MOST_CUTS", 1)
    fit = attempt(rp.robust_alr_sme, far_fits[0].data, 0.7, 2, MODEL_1)
    assert Tilt.of(fit.nearest_admissible()[0], 1).maximum()[0] <= 1e-9


def test_simulating_says_when_the_nearest_parameters_are_used(far_fits):
    for method in (far_fits[0].goodness_of_fit, lambda: far_fits[0].bootstrap(5, random_seed=1)):
        with pytest.warns(rp.RPPIWarning, match="uses the nearest admissible parameters"):
            method()
