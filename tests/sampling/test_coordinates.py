import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.mode import find_mode
from pymc_rppi.bayes.latent.starts import starting_points
from pymc_rppi.sampling.coordinates import Coordinates, value_and_gradient
from tests.narrow import three_parts


@pytest.fixture(
    scope="module", params=[(False, 0.0, "~ group", "pairwise"), (True, "free", None, "pairwise")]
)
def fitted(request):
    model, rng = latent_terms(three_parts(0)[0], *request.param), np.random.default_rng(0)
    mode = find_mode(model, starting_points(model, [], rng)[0], rng)
    z = mode.plausible_draws(mode.laplace_root(), rng)
    return mode.density, Coordinates.fitted(mode.density, z), z


def jacobian(coordinates, y):
    steps = 1e-5 * np.eye(len(y))
    return (coordinates.to_z(y + steps)[0] - coordinates.to_z(y - steps)[0]).T / 2e-5


def test_points_come_back(fitted):
    _, coordinates, z = fitted
    far = z + np.random.default_rng(0).normal(0, 1.5, z.shape)
    assert coordinates.to_z(coordinates.to_y(far))[0] == pytest.approx(far, abs=1e-5)


def test_the_density_of_y_is_that_of_z_times_the_jacobian(fitted):
    density, coordinates, draws = fitted
    for z, y in zip(draws[:4], coordinates.to_y(draws), strict=False):
        (of_z, for_z), J = density.value_and_gradient(z), jacobian(coordinates, y)
        of_y, for_y = value_and_gradient(coordinates, density.nodes.table, y)
        assert of_y - of_z == pytest.approx(np.linalg.slogdet(J)[1], abs=2e-3)
        of_jacobian = approx_fprime(y, lambda at: coordinates.to_z(at)[1], 1e-7)
        assert for_y == pytest.approx(for_z @ J + of_jacobian, rel=1e-3, abs=1e-2)
        assert coordinates.pulled_back(y[None], for_z[None])[0] == pytest.approx(
            for_z @ J, rel=1e-5, abs=1e-5
        )
