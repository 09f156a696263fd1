import pandas as pd
import pymc as pm
import pytest

import pymc_rppi as rp
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
COUNTS = pd.DataFrame(rp.simulate(*SMALL, 30, 2000, 1) + 1, columns=["a", "b", "rest"])
SHARES = COUNTS.div(COUNTS.sum(axis=1), axis=0)
DISTRIBUTIONS = [
    (rp.RPPIMultinomial, COUNTS, {}),
    (rp.RPPI, SHARES, {"normalize": True}),
    (rp.PPI, SHARES, {"normalize": True}),
]


@pytest.mark.parametrize("convert", [pd.DataFrame, rp.Compositions])
@pytest.mark.parametrize(("distribution", "table", "options"), DISTRIBUTIONS)
def test_a_distribution_refuses_another_order_of_parts(distribution, table, options, convert):
    swapped = convert(table[["b", "a", "rest"]])
    with pm.Model() as model:
        A, beta = rp.default_priors(table)
        with pytest.raises(rp.InputError, match="'b', 'a' would get another part's"):
            distribution("x", A, beta, observed=swapped, **options)
        with pytest.raises(rp.InputError, match="'b', 'a' would get another part's"):
            distribution("x", A=A, beta=beta, observed=swapped, **options)
        assert not model.observed_RVs
        distribution("same", A, beta, observed=convert(table[:20]), **options)
        distribution("by_hand", A[::-1, ::-1], beta[::-1], observed=swapped, **options)
        distribution("unnamed", A, beta, observed=table.to_numpy(), **options)
