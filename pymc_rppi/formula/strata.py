"""The sets of samples that an effect rests on: each level of a category, and each end of a number."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_rppi.errors import warn
from pymc_rppi.formula.checks import FEW_SAMPLES
from pymc_rppi.formula.design import Design

END = 0.1  # of the samples, at each end of a number
FAR = 1.0  # sds beyond the fitted range


def strata(
    design: Design, metadata: pd.DataFrame, fitted: pd.DataFrame | None = None
) -> dict[str, np.ndarray]:
    """A mask for each, by name. For new samples, the ends are where they were in the `fitted` metadata.

    They are the ends of the metadata's own numbers, so that it does not matter how a formula writes those.
    """
    masks, fitted = design.members(), metadata if fitted is None else fitted
    count = max(round(END * len(fitted)), min(FEW_SAMPLES, len(fitted) // 2))
    for name in fitted.select_dtypes("number").columns.intersection(design.sources):
        for end, sign in (("low", 1), ("high", -1)):
            known, own = (sign * frame[name].to_numpy(float) for frame in (fitted, metadata))
            inner = np.sort(known)[count]  # samples that tie with it count only if none lies beyond
            masks[f"{end} {name}"] = own < inner if known.min() < inner else own <= inner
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
