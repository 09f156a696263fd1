"""The tilt is quadratic in a power of the shares: 1 in the paper, or 1/2 for longer tails.

These functions take arrays, PyTensor tensors and, once compiled, the numbers of a kernel.

References
----------
Yu, Drton and Shojaie (2021), Interaction models and generalized score matching for compositional data,
arXiv:2109.04671.
"""

from numbers import Real
from typing import Any

from pymc_rppi.errors import InputError

POWERS = (1.0, 0.5)
NO_LINEAR_TERM = "With power=0.5 the diagonal of A is linear in the shares already, so there is no b."


def check_power(power: Any) -> float:
    if isinstance(power, bool) or not isinstance(power, Real) or power not in POWERS:
        raise InputError(f"power must be 1, as in the paper, or 0.5; got {power!r}.")
    return POWERS[POWERS.index(power)]


def check_same_power(own: float, wanted: float, subject: str) -> None:
    if own != wanted:
        raise InputError(
            f"{subject} has power={own:g}, and this model has power={wanted:g}, so A means another thing in "
            "each. Give both the same power."
        )


def powered(u: Any, power: float) -> Any:
    """Its derivative along ``log(u)`` is `power` times itself."""
    return u if power == 1 else u**0.5


def secant(u: Any, v: Any, power: float) -> Any:
    """The slope of `powered` between two shares, without the rounding of a difference."""
    return 1.0 if power == 1 else 1 / (u**0.5 + v**0.5 + 1e-150)
