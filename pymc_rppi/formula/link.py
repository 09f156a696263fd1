"""How covariates act on the exponents."""

from collections.abc import Sequence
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


def by_part(dims: Sequence[Any], shape: tuple[int, ...], by_term: tuple[int, int]) -> bool:
    """Whether coefficients with these dimensions and this shape are by part and term, and not the reverse."""
    if shape != shape[::-1]:
        return shape == by_term[::-1]
    return len(dims) == 2 and (dims[0] in ("part", "rppi_part") or dims[1] == "term")
