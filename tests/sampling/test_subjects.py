"""Intercepts by subject in the latent fit."""

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.bayes.latent import arguments
from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.sums.node_uses import choosing
from pymc_rppi.sampling.latent_state import LatentState
from tests.sampling.test_labels import mislabelled
from tests.support import fewer_nodes

SUBJECTS, EACH, SD = 16, 6, np.array([0.9, 0.05])
FORMULA = "~ arm + (1 | id)"


@pytest.fixture(scope="module")
def study():
    """Dirichlet-multinomial counts, and each subject's true intercepts. The arms do not differ."""
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(SUBJECTS), EACH)
    effects = SD * rng.standard_normal((SUBJECTS, 2))
    alpha = np.column_stack([[1.5, 3] * np.exp(effects), np.full(SUBJECTS, 8)])[subject]
    counts = pd.DataFrame(rng.multinomial(400, [rng.dirichlet(row) for row in alpha]), columns=list("abr"))
    metadata = pd.DataFrame({"id": [f"s{k:02}" for k in subject], "arm": np.where(subject % 2, "y", "x")})
    return rp.Compositions(counts, metadata=metadata), effects


@pytest.mark.filterwarnings("ignore:Do not rely on the .* posterior yet")
@pytest.mark.any_stack
@fewer_nodes()
@pytest.mark.slow
def test_subjects_are_recovered_and_count_once_in_a_comparison(study):
    data, effects = study
    options = {
        "beta_ref": 7,
        "power": 1,
        "draws": 200,
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
    }
    with rp.errors.quietly():
        result = rp.compare(data, formula=FORMULA, **options)
        scores, table = result.predictive(), result.effects("latent")
    assert not result.missing
    assert (
        scores.loc["latent (PSIS-LOO)", "elpd"] > scores.loc["latent", "elpd"] + 20
    )  # a known subject helps

    tree = result.posteriors["latent"]
    posterior = tree["posterior"].dataset.mean(("chain", "draw"))
    assert posterior["subject_effect"]["subject"].values.tolist() == sorted(set(data.metadata["id"]))
    assert np.corrcoef(posterior["subject_effect"][0], effects[:, 0])[0, 1] > 0.85
    assert posterior["subject_sd"].values == pytest.approx([effects[:, 0].std(), 0.1], abs=0.2)
    assert table["se"].iloc[0] == pytest.approx(2 * effects[:, 0].std() / np.sqrt(SUBJECTS), rel=0.3)
    assert not mislabelled(tree)


@pytest.mark.any_stack
@fewer_nodes()
@pytest.mark.slow
def test_a_subject_whose_chains_disagree_is_named_and_does_not_fail_the_rest(study, monkeypatch):
    long_run = LatentState.long_run

    def with_one_apart(state, settings, rng):
        chains = long_run(state, settings, rng)
        chains.z[0, :, state.density.model.terms.where["subject_standardised"].start + 3] += 1
        return chains

    monkeypatch.setattr(LatentState, "long_run", with_one_apart)
    options = {"beta_ref": 7, "draws": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with rp.errors.quietly() as warnings:
        tree = rp.sample_latent(study[0].take(slice(6 * EACH)), formula=FORMULA, **options)
    assert tree.attrs["r_hat"] < 1.1 < tree.attrs["subject_r_hat"]
    assert any("the intercepts of 's03'" in message for message in warnings)


@pytest.mark.usefixtures("interpreted")
@fewer_nodes()
def test_the_unchecked_likelihood_of_many_subjects_is_warned_of(study):
    pairs = rp.Compositions(
        study[0].counts[:40], metadata=pd.DataFrame({"id": np.arange(40) // 2, "arm": list("xy") * 20})
    )
    model = rp.latent_model(pairs, beta_ref=7, formula=FORMULA)
    with pytest.warns(rp.RPPIWarning, match="many subjects.*Sample with rp.sample"):
        model.logp()
    with choosing(ModelDensity.of(model).uses):  # as in rp.sample, where a warning would be an error here
        model.logp()


def test_too_many_intercepts_are_refused(study, monkeypatch):
    monkeypatch.setattr(arguments, "SUBJECT_EFFECTS", 31)
    with pytest.raises(rp.InputError, match="needs 32 intercepts"):
        rp.sample_latent(study[0], formula=FORMULA)
