"""Normalizers in NumPy, for parameters that vary over a batch of any shape."""

from functools import lru_cache

import numpy as np

from pymc_rppi.density.batches import Shape, distinct_parameters
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.normalizer import log_normalizer


def log_normalizers(batch: Shape, power: float, A: Array, beta: Array, b: Array, beta_ref: Array) -> Array:
    """`log_normalizer` at each place in the batch."""
    result = np.empty(batch)
    for theta, where in distinct_parameters(batch, power, A, beta, b, beta_ref):
        result[where] = _remembered_log_normalizer(theta.power, *(values.tobytes() for values in theta[:3]))
    return result


@lru_cache(maxsize=4096)  # a sampler of discrete variables comes back to the same few sets at every step
def _remembered_log_normalizer(power: float, *contents: bytes) -> float:
    A, b, alpha = map(np.frombuffer, contents)
    return log_normalizer(
        A.reshape(len(b), -1), alpha[:-1] - 1, b=b, beta_ref=alpha[-1] - 1, power=power
    ).value
