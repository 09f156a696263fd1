import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from tests.support import SMALL


@pytest.mark.parametrize("given", [{"discard_tuned_samples": False}, {"callback": print}])
def test_score_matching_with_a_formula_refuses_what_only_a_sampler_gives(given):
    counts = pd.DataFrame(rp.simulate(*SMALL, 80, 2000, 0), columns=["a", "b", "rest"])
    data = rp.Compositions(counts, metadata=pd.DataFrame({"age": np.arange(80.0) % 40}))
    with pytest.raises(rp.InputError, match=f"runs no sampler, so {min(given)}"):
        rp.sample_score_matching(data, formula="~ age", **given)
    with pytest.raises(rp.InputError, match=f"runs no sampler, so {min(given)}"):
        rp.sample_score_matching(rp.alr_sme(data, formula="~ age"), **given)
