"""Closed forms for counts, and the distribution of outlying samples."""

import numpy as np
from scipy.special import gammaln

from pymc_rppi.density.envelopes import log_dirichlet_constant
from pymc_rppi.density.parameters import Array

# An outlier's composition is Dirichlet with this shape for every part. That is Jeffreys' prior: it needs no
# scale from the data, and covers both samples with all parts large and samples with zeros.
OUTLIER_SHAPE = 0.5


def log_multinomial_coefficient(counts: Array) -> Array:
    return gammaln(counts.sum(axis=-1) + 1) - gammaln(counts + 1).sum(axis=-1)


def outlier_logp(counts: Array, shape: float = OUTLIER_SHAPE) -> Array:
    """Each row's Dirichlet-multinomial log probability as an outlier."""
    alpha = np.full(counts.shape[-1], shape)
    prior = log_dirichlet_constant(alpha)
    return log_multinomial_coefficient(counts) + log_dirichlet_constant(alpha + counts) - prior
