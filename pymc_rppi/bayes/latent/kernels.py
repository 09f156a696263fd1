"""The way from the sampler's point z to the latent log posterior and back, compiled as one call."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_rppi.bayes.priors.normal import normal_matrix
from pymc_rppi.bayes.priors.pairwise import pairwise_matrix
from pymc_rppi.bayes.priors.terms import log_prior
from pymc_rppi.compiled import compiled_brief
from pymc_rppi.density.parameters import Array
from pymc_rppi.formula.link import exponents
from pymc_rppi.integration import local_kernels
from pymc_rppi.integration.local_kernels import LocalTable

ABSENT = -1
register_jitable(exponents)


class Places(NamedTuple):
    """The model as the kernels take it. The last seven are variables' first places in z, or ABSENT."""

    d: int
    priors: tuple[Array, Array, Array]
    pairwise: tuple[Array, Array, Array]  # of no parts for another prior
    unit: Array  # of the normal prior's entries, or empty
    held_A: Array  # of no parts unless `A` is known
    covariates: Array
    subjects: Array  # of each group, or empty
    subject_count: int
    as_outlier: Array
    held_log_reference: float
    alpha: int
    alpha_ref: int
    outlier_share: int
    coef: int
    coef_ref: int
    subject_sd: int
    subject_effect: int


@compiled_brief
def matrix(layout: Places, z: Array, for_A: Array, grad: Array) -> Array:
    """`A`. Unless `grad` is empty, the gradient of ``for_A @ A.ravel()`` is added to it."""
    if len(layout.held_A):
        return layout.held_A.copy()
    if len(layout.unit):
        return normal_matrix(z, layout.d, layout.unit, for_A, grad)
    order, pair_of, least_width = layout.pairwise
    return pairwise_matrix(z, order, pair_of, least_width, for_A, grad)


@compiled_brief
def parameters(layout: Places, z: Array) -> tuple[Array, Array]:
    """`A`, and each group's `alpha`."""
    d, terms = layout.d, layout.covariates.shape[1]
    log_alpha, coef = np.empty((len(layout.covariates), d + 1)), np.zeros((terms, d + 1))
    log_alpha[:, d] = layout.held_log_reference if layout.alpha_ref == ABSENT else z[layout.alpha_ref]
    for j in range(d):
        log_alpha[:, j] = z[layout.alpha + j]
        for g, subject in enumerate(layout.subjects):
            own = layout.subject_effect + j * layout.subject_count + subject
            log_alpha[g, j] += np.exp(z[layout.subject_sd + j]) * z[own]
        for k in range(terms):
            coef[k, j] = z[layout.coef + j * terms + k]
    for k in range(0 if layout.coef_ref == ABSENT else terms):
        coef[k, d] = z[layout.coef_ref + k]
    return matrix(layout, z, z[:0], z[:0]), exponents(log_alpha, layout.covariates, coef)


@compiled_brief
def add_gradient(layout: Places, z: Array, alpha: Array, for_A: Array, for_alpha: Array, grad: Array) -> None:
    """Add to `grad` a gradient with respect to z, given that with respect to `parameters`."""
    d, terms = layout.d, layout.covariates.shape[1]
    matrix(layout, z, for_A.ravel(), grad)
    for g in range(len(alpha)):
        if layout.alpha_ref != ABSENT:
            grad[layout.alpha_ref] += for_alpha[g, d] * alpha[g, d]
        for k in range(0 if layout.coef_ref == ABSENT else terms):
            grad[layout.coef_ref + k] += layout.covariates[g, k] * for_alpha[g, d] * alpha[g, d]
        for j in range(d):
            for_log = for_alpha[g, j] * alpha[g, j]
            grad[layout.alpha + j] += for_log
            for k in range(terms):
                grad[layout.coef + j * terms + k] += layout.covariates[g, k] * for_log
            if len(layout.subjects):
                own = layout.subject_effect + j * layout.subject_count + layout.subjects[g]
                sd = np.exp(z[layout.subject_sd + j])
                grad[own] += sd * for_log
                grad[layout.subject_sd + j] += sd * z[own] * for_log


@compiled_brief
def mix_in_outliers(layout: Places, z: Array, log_p: Array) -> Array:
    """Allow for outliers in each row's log probability, in place. Returns the probability that it is none."""
    kept = np.ones(len(log_p))
    if layout.outlier_share != ABSENT:
        log_odds = z[layout.outlier_share]
        log_usual = -np.logaddexp(0.0, log_odds)
        for i in range(len(log_p)):
            as_outlier = layout.as_outlier[i] + log_odds
            gap = as_outlier - log_p[i]
            odds = np.exp(-abs(gap))
            # Adding the gap to a hugely negative log probability would round to 0, and make a false mode.
            log_p[i] = log_usual + max(as_outlier, log_p[i]) + np.log(1 + odds)
            kept[i] = (odds if gap > 0 else 1.0) / (1 + odds)
    return kept


def value_and_gradient(layout: Places, table: LocalTable, z: Array) -> tuple[float, Array]:
    """The search for the mode calls it too seldom to repay compiling it. The sampler's kernel inlines it."""
    value, grad = log_prior(z, *layout.priors)
    A, alpha = parameters(layout, z)
    log_p, work = local_kernels.evaluate(table, A, alpha)
    kept = mix_in_outliers(layout, z, log_p)
    for_A, for_alpha = local_kernels.gradient(table, A, alpha, work, kept)
    add_gradient(layout, z, alpha, for_A, for_alpha, grad)
    if layout.outlier_share != ABSENT:
        grad[layout.outlier_share] += len(kept) / (1 + np.exp(z[layout.outlier_share])) - kept.sum()
    return value + log_p.sum(), grad
