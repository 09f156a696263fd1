"""How covariates act on the exponents."""

from typing import Any

import numpy as np

LARGEST_LOG = 25.0  # keeps the exponents finite wherever a sampler may step


def exponents(log_alpha: Any, covariates: Any, coef: Any, xp: Any = np) -> Any:
    """``beta + 1`` for each row of centred `covariates`. `xp` is NumPy or ``pytensor.tensor``.

    `log_alpha` holds the logs at the average covariates, for all rows or for each, and `coef` has a column
    for each of them.
    """
    logs = log_alpha + xp.dot(covariates, coef)
    return xp.exp(xp.maximum(xp.minimum(logs, LARGEST_LOG), -LARGEST_LOG))
