"""The parameters as one vector, in the order of the rows of every table: `A`, `beta`, and `beta_ref`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rppi.density.parameters import Array, entry_order
from pymc_rppi.estimators.equations.layout import get_layout


def parameter_names(parts: Sequence[str], free_reference: bool) -> pd.Index:
    *names, reference = get_layout(len(parts)).labels(parts)
    return pd.Index(names + [reference] * free_reference, name="parameter")


def as_vector(A: Array, beta: Array, beta_ref: ArrayLike | None = None) -> Array:
    """Leading axes are kept."""
    i, j = entry_order(beta.shape[-1])
    reference = [] if beta_ref is None else [np.asarray(beta_ref)[..., None]]
    return np.concatenate([A[..., i, j], beta, *reference], axis=-1)


def without_interactions(table: pd.DataFrame, parts: Sequence[str]) -> pd.DataFrame:
    d = len(parts) - 1
    return pd.concat([table.iloc[:d], table.iloc[d * (d + 1) // 2 :]])
