"""Checks of the counts that the latent model is given."""

from pymc_rppi.data import Compositions, check_fittable
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.limits import LATENT_SAMPLES, POSTERIOR_PARTS, SAMPLE_TOTAL


def latent_counts(data: Compositions) -> Array:
    """The counts, or the reason that the latent model cannot take these data."""
    counts = data.require_counts("The multinomial-latent model").astype(float)
    check_size(counts)
    check_fittable(data, POSTERIOR_PARTS, uses_totals=True)
    if len(data) < len(data.parts):
        raise InputError(
            f"Too few rows: the latent model of {len(data.parts)} parts needs at least {len(data.parts)} "
            f"samples, and there are {len(data)}. Add samples, or keep fewer parts with data.select."
        )
    return counts


def check_size(counts: Array) -> None:
    n, p = counts.shape
    if p > POSTERIOR_PARTS:
        raise InputError(
            f"The multinomial-latent likelihood takes at most {POSTERIOR_PARTS} parts, and the data have "
            f"{p}. Keep a few and pool the rest with data.select(top=4) or --top 4, or use score matching, "
            "which needs no normalizer."
        )
    if n > LATENT_SAMPLES:
        raise InputError(
            f"The multinomial-latent likelihood takes at most {LATENT_SAMPLES} samples, and the data have "
            f"{n}. Fit a subset with data.take(rows), or use score matching, whose cost does not grow "
            "with them."
        )
    if counts.sum(axis=1).max() > SAMPLE_TOTAL:
        row = int(counts.sum(axis=1).argmax())
        raise InputError(
            f"Row {row} has a total above {SAMPLE_TOTAL:.0e}. Use score matching on such counts."
        )
