"""Random compositions and counts."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_rppi.density.envelopes import tightest_envelope
from pymc_rppi.density.parameters import Array, Parameters, Seed, as_numbers, check_parameters, generator
from pymc_rppi.errors import InputError, warn
from pymc_rppi.limits import SIMULATED_VALUES

_PATIENCE = 2 * 10**6  # proposals that may be spent at any acceptance rate
_LEAST_ACCEPTANCE = 5e-3  # below this, past the patience, rejection sampling gives way to MCMC


def simulate(
    A: ArrayLike,
    beta: ArrayLike,
    size: int,
    totals: ArrayLike | None = None,
    random_seed: Seed = None,
    *,
    b: ArrayLike | None = None,
    beta_ref: float = 0.0,
    power: float = 1.0,
) -> np.ndarray:
    """Draw compositions from the RPPI distribution, or counts from its multinomial mixture.

    Draws are exact and independent, by rejection from an envelope derived from the parameters. Where no
    envelope is efficient they come from MCMC instead, with a warning.

    Parameters
    ----------
    A : array of shape (p-1, p-1)
        Symmetric interactions.
    beta : array of shape (p-1,)
        Exponents, each above -1.
    size : int
        The number of samples.
    totals : int or array of shape (size,), optional
        Each sample's total count.
    random_seed : int or Generator, optional
    b, beta_ref : optional
        The linear term and the reference's exponent of the full PPI model.
    power : {1, 0.5}
        The tilt is quadratic in this power of the shares. 1 is the paper's model, and 0.5 has longer tails.

    Returns
    -------
    array of shape (size, p)
        Proportions, or counts when `totals` is given. A proportion that would underflow is returned
        as the smallest positive number, so that its log is finite.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> rp.simulate([[-400, 20], [20, -30]], [-0.7, -0.2], 3, totals=200, random_seed=1).sum(axis=1)
    array([200, 200, 200])
    """
    theta, rng = check_parameters(A, beta, b, beta_ref, power), generator(random_seed)
    most = SIMULATED_VALUES // len(theta.alpha)
    if not isinstance(size, int | np.integer) or not 0 <= size <= most:
        raise InputError(f"size must be a whole number from 0 to {most}, not {size!r}.")
    if totals is None:
        return draw_compositions(theta, int(size), rng)
    m = as_numbers(totals, "totals")
    if m.shape not in ((), (size,)) or ((m < 0) | (m != np.round(m)) | (m > 2**53)).any():
        raise InputError(
            f"totals must be one whole number of at least 0, or one for each of the {size} samples."
        )
    return rng.multinomial(m.astype(np.int64), draw_compositions(theta, int(size), rng))


def draw_compositions(theta: Parameters, size: int, rng: np.random.Generator) -> Array:
    """Draws from checked parameters."""
    envelope = tightest_envelope(theta, size)
    kept, accepted, proposed = [np.empty((0, len(theta.alpha)))], 0, 0
    while accepted < size:
        rate = (accepted + 1) / (proposed + 4)
        hopeless = (accepted + 5) / (proposed + 1) < min(_LEAST_ACCEPTANCE, size / _PATIENCE)
        if hopeless:
            kept = [_draw_by_mcmc(theta, size, rng)]
            break
        batch = int(np.clip(1.1 * (size - accepted) / rate, 64, 2**13))
        u, log_ratio = envelope.propose(batch, rng)
        kept.append(u[log_ratio > -rng.standard_exponential(batch)])
        accepted, proposed = accepted + len(kept[-1]), proposed + batch
    return within_bounds(np.concatenate(kept)[:size])


def _draw_by_mcmc(theta: Parameters, size: int, rng: np.random.Generator) -> Array:
    from pymc_rppi.density.gibbs import population_draws  # Numba is slow to import

    warn(
        "No exact envelope is efficient for these parameters, so the simulated compositions come from MCMC "
        "and are approximate."
    )
    return population_draws(theta, size, rng)


def within_bounds(u: Array) -> Array:
    """Drawn shares in (0, 1]. Rounding can put one at 0, or just above 1, which a multinomial refuses."""
    return np.clip(u, np.finfo(float).tiny, 1)
