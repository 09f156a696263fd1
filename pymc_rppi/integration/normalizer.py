"""The normalizing constant, and probabilities of counts, at given parameters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.envelopes import log_dirichlet_constant
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, Parameters, Seed, as_numbers, check_parameters, generator
from pymc_rppi.density.weights import log_sum
from pymc_rppi.errors import InputError, warn
from pymc_rppi.integration.adaptation import adapted_blend, find_modes
from pymc_rppi.integration.multinomial import log_multinomial_coefficient, outlier_logp
from pymc_rppi.integration.proposals import Betas, draw_nodes, from_sticks
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.limits import NORMALIZER_PARTS

_AIM, _ROW_AIM, _WARN_ABOVE = 5e-4, 2e-3, 0.01  # standard errors
_FEW_PARTS, _FEW_VALUES, _FEW_ROWS = 10, 5000, 20  # beyond these, rows are done by bridge sampling


class LogNormalizer(NamedTuple):
    """The log of a normalizing constant (`value`) and its standard error (`error`)."""

    value: float
    error: float

    def __float__(self) -> float:
        return self.value


def log_normalizer(
    A: ArrayLike,
    beta: ArrayLike,
    *,
    b: ArrayLike | None = None,
    beta_ref: float = 0.0,
    random_seed: Seed = 0,
    power: float = 1.0,
) -> LogNormalizer:
    """The log of the integral of the unnormalised density with respect to ``du_1 ... du_(p-1)``.

    Uses adaptive quasi-Monte Carlo until the standard error is 0.0005, and warns if it stays above 0.01.

    Parameters
    ----------
    A : array of shape (p-1, p-1)
        Symmetric interactions.
    beta : array of shape (p-1,)
        Exponents, each above -1.
    b, beta_ref : optional
        The linear term and the reference's exponent of the full PPI model.
    random_seed : int or Generator
        Scrambles the nodes. The default makes the result repeatable.
    power : {1, 0.5}
        As in `simulate`.

    Returns
    -------
    LogNormalizer
        `value`, and its standard `error` from independent scrambles.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> round(rp.log_normalizer([[-100.0]], [0.0]).value, 2)  # half of a Gaussian integral
    -2.42
    """
    result = log_integral(_checked(A, beta, b, beta_ref, power), generator(random_seed), _AIM)
    if result.error > _WARN_ABOVE:
        warn(
            f"The log normalizer has a standard error of {result.error:.2g}: this distribution is hard to "
            "cover."
        )
    return result


def count_logp(
    counts: ArrayLike | Compositions,
    A: ArrayLike,
    beta: ArrayLike,
    *,
    b: ArrayLike | None = None,
    beta_ref: float = 0.0,
    random_seed: Seed = 0,
    power: float = 1.0,
) -> Array:
    """The log probability of each row of counts, given its total, with the composition integrated out.

    Each row's standard error is brought to 0.002, or 0.004 in a large table. Above 0.01 there is a warning.

    Parameters
    ----------
    counts : array of shape (n, p) or (p,), DataFrame or Compositions
        Whole numbers, with the reference part last.
    A, beta, b, beta_ref, random_seed, power
        As in `log_normalizer`.

    Returns
    -------
    array of shape (n,), or a number for one vector

    Examples
    --------
    >>> import numpy as np, pymc_rppi as rp
    >>> np.exp(rp.count_logp([[0, 3], [2, 1]], [[0.0]], [0.0]))  # uniform over the 4 outcomes
    array([0.25, 0.25])
    """
    theta, rng = _checked(A, beta, b, beta_ref, power), generator(random_seed)
    x = check_counts(counts, len(theta.alpha))
    distinct, row = np.unique(x.reshape(-1, x.shape[-1]), axis=0, return_inverse=True)
    below = log_integral(theta, rng, _AIM)
    above, errors = _log_row_integrals(theta, theta.alpha + distinct, rng)
    errors = np.hypot(errors, below.error)[row]
    if (errors > _WARN_ABOVE).any():
        warn(
            f"The log probabilities of rows {name_some(np.flatnonzero(errors > _WARN_ABOVE))} have standard "
            f"errors up to {errors.max():.2g}: this distribution is hard to cover."
        )
    return (log_multinomial_coefficient(distinct) + above - below.value)[row].reshape(x.shape[:-1])[()]


def row_logp(
    counts: Array,
    A: Array,
    alpha: Array,
    rng: np.random.Generator,
    outlier_share: float = 0.0,
    far_modes: bool = False,
    power: float = 1.0,
) -> Array:
    """Quick log probabilities of checked counts, with an error of a few hundredths in each row.

    `alpha` holds ``beta + 1`` for all the parts, and has shape (p,) or (n, p).
    """
    from pymc_rppi.integration.bridge import bridged_log_probabilities  # Numba is slow to import
    from pymc_rppi.integration.local_nodes import LocalNodes, NodeCounts
    from pymc_rppi.integration.row_chains import RowChains

    distinct, groups = np.unique(np.broadcast_to(alpha, counts.shape), axis=0, return_inverse=True)
    rows = Rows(np.ascontiguousarray(counts, dtype=float), groups, power)
    point = Point(np.array(A, dtype=float), distinct.astype(float))
    chains = RowChains.start(rows, point, rng)
    if far_modes:
        nodes = LocalNodes.around([point], chains, NodeCounts.usual(*rows.counts.shape), rng, 4, far_modes)
        logp = nodes.log_probabilities(point)[0]
    else:
        logp = bridged_log_probabilities(chains, point, rng, effort=4)
    if not outlier_share:
        return logp
    return np.logaddexp(np.log1p(-outlier_share) + logp, np.log(outlier_share) + outlier_logp(rows.counts))


def check_counts(counts: ArrayLike | Compositions, p: int) -> Array:
    """Counts of `p` parts along the last axis, as floats."""
    x = as_numbers(
        counts.require_counts("count_logp") if isinstance(counts, Compositions) else counts, "counts"
    )
    if x.ndim == 0 or x.shape[-1] != p:
        raise InputError(f"The parameters describe {p} parts, but the counts have shape {x.shape}.")
    rows = x.reshape(-1, p)
    for row, part in np.argwhere((rows < 0) | (rows != np.round(rows)))[:1]:
        raise InputError(
            f"Counts must be whole numbers of at least 0, but row {row}, part {part} is {rows[row, part]:g}. "
            "Proportions cannot stand in for counts."
        )
    return x


def log_integral(theta: Parameters, rng: np.random.Generator, aim: float) -> LogNormalizer:
    """Average independent quadratures, larger in each round, until their standard error is within `aim`."""
    if theta.is_dirichlet:
        return LogNormalizer(float(log_dirichlet_constant(theta.alpha)), 0.0)
    for size in (2**12, 2**14, 2**16):
        blend = adapted_blend(theta, rng, size)
        value, error = _pool(np.array([log_sum(draw_nodes(blend, rng).log_terms(theta)) for _ in range(8)]))
        if error <= aim:
            break
    return LogNormalizer(float(value), float(error))


def row_proposals(theta: Parameters, alpha: Array) -> tuple[Betas, np.ndarray]:
    """Proposals at the modes of `theta` with each row of `alpha` for its own, and whether each is alone."""
    centre = alpha / alpha.sum(axis=1, keepdims=True)
    # Under a root, a rare part's tail falls more slowly than its mode suggests, so that is put further out.
    raised = alpha + (1 / theta.power - 1)
    modes, heights = find_modes(theta, raised, np.log(centre))
    alone = np.ones(len(alpha), dtype=bool)
    top, summit = Tilt.of_parameters(theta).maximum()
    if top > 1:
        others, other_heights = find_modes(theta, raised, np.log(0.99 * summit + 0.01 * centre))
        alone = (other_heights < heights - 25) | ((np.sqrt(alpha) * np.abs(others - modes)).sum(axis=1) < 0.3)
    return Betas.peaked_at(modes, alpha), alone


def _log_row_integrals(theta: Parameters, alpha: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Log normalizers for many rows of `alpha`: together where a simple proposal will do, else singly."""
    if theta.is_dirichlet or not len(alpha):
        return log_dirichlet_constant(alpha), np.zeros(len(alpha))
    proposals, alone = row_proposals(theta, alpha)
    values, errors = np.zeros(len(alpha)), np.full(len(alpha), np.inf)
    many = alpha.shape[1] > _FEW_PARTS or alpha.size > _FEW_VALUES
    for size in () if many else (2**9, 2**12):
        waiting = np.flatnonzero(alone & (errors > _ROW_AIM))
        for start in range(0, len(waiting), 2**15 // size):
            rows = waiting[start : start + 2**15 // size]
            proposal = proposals.take(rows).widened(0.75)
            y = proposal.draw(size, rng, copies=8)
            log_u = from_sticks(y)
            logs = theta.tilt(np.exp(log_u)) + np.einsum("nkj,nj->nk", log_u, alpha[rows])
            logs = (logs - proposal.log_density(y)).reshape(len(rows), 8, size)
            values[rows], errors[rows] = _pool(log_sum(logs) - np.log(size))
    singly = errors > _ROW_AIM
    if many or np.count_nonzero(singly & alone) > _FEW_ROWS:
        from pymc_rppi.integration.bridge import replicated_log_integrals  # Numba is slow to import

        rows, singly = singly & alone, ~alone
        tilt = Tilt.of_parameters(theta)
        values[rows], errors[rows] = replicated_log_integrals(tilt, alpha[rows], 2 * _ROW_AIM, rng)
    for k in np.flatnonzero(singly):
        values[k], errors[k] = log_integral(theta._replace(alpha=alpha[k]), rng, _ROW_AIM)
    return values, errors


def _pool(logs: Array) -> tuple[Array, Array]:
    """The log of the mean of unbiased estimates along the last axis, and its standard error."""
    copies = logs.shape[-1]
    mean = log_sum(logs) - np.log(copies)
    return mean, np.exp(logs - mean[..., None]).std(axis=-1, ddof=1) / np.sqrt(copies)


def _checked(A: ArrayLike, beta: ArrayLike, b: ArrayLike | None, beta_ref: float, power: float) -> Parameters:
    theta = check_parameters(A, beta, b, beta_ref, power)
    if len(theta.alpha) > NORMALIZER_PARTS and not theta.is_dirichlet:
        raise InputError(f"The normalizer is limited to {NORMALIZER_PARTS} parts, not {len(theta.alpha)}.")
    return theta
