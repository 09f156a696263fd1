"""What the samples must offer before a formula's coefficients can be estimated."""

import numpy as np
import pandas as pd

from pymc_rppi.data.compositions import Compositions
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError, warn

MOST_LEVERAGE = 0.5
FEW_SAMPLES = 5
FEWEST_GROUPS = 3
COLLINEAR = 1e-7  # The share of a column's sd that must be its own.


def check_covariate(name: str, values: np.ndarray, levels: list[str] | None) -> None:
    """Refuse a constant, and a level that only one sample has."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        value = levels[0] if levels else f"{values[0]:g}"
        raise InputError(f"'{name}' is constant ('{value}' in every sample). Leave it out of the formula.")
    if levels is None:
        return
    single = np.array(levels)[np.bincount(values) == 1]
    if not single.size:
        return
    numeric = pd.to_numeric(pd.Series(levels), errors="coerce").notna().to_numpy()
    advice = "Merge rare levels, or leave their samples out."
    if 0.5 < numeric.mean() < 1:
        advice = f"If it is meant as a number, mend the text in it: {name_some(np.array(levels)[~numeric])}."
    elif len(levels) > len(values) / 3:
        advice += f" If it names subjects, write (1 | {name})."
    raise InputError(f"'{name}' has too few samples at the level {name_some(single)}: only one. {advice}")


def check_rank(matrix: np.ndarray, terms: tuple[str, ...]) -> None:
    """Refuse a term that is constant or a combination of earlier ones."""
    n, k = matrix.shape
    if n < k + 2:
        raise InputError(f"The formula has {k} terms, too many for {n} samples. Use fewer covariates.")
    centred = matrix - matrix.mean(axis=0)
    for term, column in zip(terms, matrix.T, strict=True):
        if not np.ptp(column):
            raise InputError(
                f"The term '{term}' is constant: no sample has that combination, or every sample has. "
                "Leave the interaction out, or merge levels."
            )
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0)).R
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR)
    if dependent.size:
        last = dependent[0]
        weights = np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last]))
        others = [terms[i] for i in np.flatnonzero(weights > 1e-6 * weights.max())]
        raise InputError(
            f"The term '{terms[last]}' is collinear with {name_some(others)}, so their effects cannot be "
            "told apart. Leave one of them out of the formula; or, in a power of a number that is far from "
            "0, use center()."
        )


def check_groups(name: str, groups: np.ndarray) -> None:
    sizes = np.bincount(groups)
    if len(sizes) < FEWEST_GROUPS:
        raise InputError(
            f"(1 | {name}) needs at least {FEWEST_GROUPS} groups, and there are {len(sizes)}. "
            f"Use C({name}) as an ordinary term."
        )
    if sizes.max() == 1:
        raise InputError(f"Every sample has its own '{name}', so (1 | {name}) groups nothing. Leave it out.")


def warn_of_extreme_values(data: Compositions, numbers: dict[str, np.ndarray]) -> None:
    """Warn of a number most of whose variance comes from one sample."""
    for name, values in numbers.items():
        squares = ((values - values.mean()) / values.std()) ** 2
        if len(values) >= 2 * FEW_SAMPLES and squares.max() > MOST_LEVERAGE * len(values):
            warn(
                f"Sample '{data.samples[squares.argmax()]}' has so extreme a value of '{name}' "
                f"({values[squares.argmax()]:g}) that it alone decides the coefficients. Check that value, "
                "or use a logarithm."
            )


def warn_of_identifiers(numbers: dict[str, np.ndarray]) -> None:
    """Warn of a column that is fitted as a slope, though its heading says that its numbers are names."""
    for name, values in numbers.items():
        if (
            vocabulary.names_units(name)
            and len(np.unique(values)) >= FEWEST_GROUPS
            and not (values % 1).any()
        ):
            written = name if name.isidentifier() else f"`{name}`"
            warn(
                f"'{name}' is headed like an identifier, but holds numbers and was fitted as a slope. Write "
                f"(1 | {written}) for repeated samples, C({written}) for a category, or I({written}) if a "
                "slope is meant."
            )
