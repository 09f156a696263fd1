"""The table of fold changes, which needs no fit of the model."""

import numpy as np
import pandas as pd
from scipy.special import log_softmax
from scipy.stats import false_discovery_control

from pymc_rppi.answers.fits import Observed
from pymc_rppi.answers.score_test import FoldTest
from pymc_rppi.answers.share_regression import ShareRegression
from pymc_rppi.formula.contrasts import Contrasts
from pymc_rppi.parallel import one_blas_thread


def fold_table(observed: Observed, robust: bool, prob: float, contrasts: str) -> pd.DataFrame:
    """The columns of `effects` that come from the regression of mean shares."""
    design = observed.require_design()
    names, weights = Contrasts.of(design, contrasts)
    with one_blas_thread():
        plain = ShareRegression.of(observed, robust=False)
        regression = ShareRegression.of(observed, robust=True) if robust else plain
        tests = [FoldTest(regression, contrast).run(prob) for contrast in weights]
    fold, lower, upper, z, p_value = np.swapaxes(tests, 0, 1)
    to_log2_change = weights @ regression.to_slopes / np.log(2)
    of_reference = to_log2_change @ log_softmax(regression.eta_at(design), axis=1)[:, -1]
    columns = {
        "log2_ratio": fold / np.log(2) + of_reference[:, None],
        "false_discovery": false_discovery_control(p_value, axis=1),
        "log2_fold": fold / np.log(2),
        "fold_lower": lower / np.log(2),
        "fold_upper": upper / np.log(2),
        "fold_z": z,
        "p_value": p_value,
        "observed_log2_fold": to_log2_change @ plain.eta.T,
    }
    index = pd.MultiIndex.from_product([names, observed.parts[:-1]], names=["term", "part"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    table.attrs = {
        "formula": design.formula,
        "baselines": design.baselines,
        "reference": observed.parts[-1],
        "robust": robust,
        "reference_log2_ratio": dict(zip(names, of_reference.tolist(), strict=True)),
    }
    return table
