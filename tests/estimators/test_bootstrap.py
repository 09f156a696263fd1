"""The bootstrap's sampling model and its failures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_rppi as rp
from pymc_rppi.estimators.uncertainty import bootstrap
from tests import oracle
from tests.benchmarks.study import attempt


def test_replicates_go_through_each_samples_own_total(monkeypatch):
    monkeypatch.setattr(bootstrap, "_SIMULATED_AT_ONCE", 100_000)  # several rounds of simulation
    totals = np.tile([15, 5000], 300)
    fit = attempt(rp.alr_sme, rp.simulate([[-100.0]], [0.5], 600, totals, random_seed=1))

    def direct(totals):
        counts = rp.simulate(fit.A, fit.beta, 200 * 600, np.tile(totals, 200), random_seed=2).reshape(
            200, 600, 2
        )
        return np.mean([oracle.alr_sme(x / totals[:, None])[1] for x in counts])

    ours = fit.bootstrap(200, random_seed=3).draws.iloc[:, 1]
    assert len(ours) == 200
    assert_allclose(ours.mean(), direct(totals), atol=4 * ours.std() / 10)
    assert abs(ours.mean() - direct(np.full(600, 2500))) > 2 * ours.std()


def test_failed_replicates_are_counted_and_warned_of(monkeypatch):
    monkeypatch.setattr(bootstrap, "MOST_FAILED", 0.01)
    counts = np.column_stack([[1, 2] + [0] * 38, np.arange(100, 140)])
    fit = attempt(rp.alr_sme, counts)
    with pytest.warns(rp.RPPIWarning, match="could not be fitted and are left out"):
        result = fit.bootstrap(200, random_seed=1)
    assert result.failed == 200 - len(result.draws) > 2
    assert np.isfinite(result.draws).all(axis=None)


@pytest.mark.parametrize("arguments", [{"n": 1}, {"n": 2.5}, {"n_jobs": 0}, {"random_seed": -1}])
def test_bad_arguments_are_refused(interior, arguments):
    with pytest.raises(rp.InputError, match=next(iter(arguments))):
        rp.alr_sme(interior).bootstrap(**arguments)
