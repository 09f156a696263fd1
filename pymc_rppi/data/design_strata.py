"""The sets of samples that an effect rests on: each level of a category, and each end of a number."""

from collections.abc import Mapping

import numpy as np

from pymc_rppi.data.design import Design
from pymc_rppi.data.design_checks import FEW_SAMPLES
from pymc_rppi.errors import warn

END = 0.1  # of the samples, at each end of a number
FAR = 1.0  # sds beyond the fitted range


def strata(design: Design, other: Design | None = None) -> dict[str, np.ndarray]:
    """A mask for each, by name. Those of the `other` samples have the same names and boundaries."""
    other = design if other is None else other
    masks, count = other.members(), max(round(END * len(design)), min(FEW_SAMPLES, len(design) // 2))
    for name, values in design.numbers.items():
        ordered = np.sort(values)
        masks[f"low {name}"] = other.values[name] <= ordered[count - 1]
        masks[f"high {name}"] = other.values[name] >= ordered[-count]
    return masks


def removed_levels(design: Design, kept: np.ndarray) -> list[str]:
    """The levels of which no sample is kept."""
    return [level for level, rows in design.members().items() if not kept[rows].any()]


def warn_if_far(design: Design, new: Mapping[str, np.ndarray]) -> None:
    """Warn of new numbers far outside those that were fitted."""
    for name, values in design.numbers.items():
        beyond = np.maximum(values.min() - new[name], new[name] - values.max())
        if beyond.max() > FAR * values.std():
            warn(
                f"'{name}' was fitted from {values.min():.4g} to {values.max():.4g}, and "
                f"{new[name][beyond.argmax()]:.4g} is far outside that. The prediction there rests on the "
                "form of the model, and not on data. Check the value and its unit."
            )
