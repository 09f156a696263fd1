"""What a user must be told about a solution."""

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import ConvergenceError, InputError, warn
from pymc_rppi.estimators.arguments import check_distinct
from pymc_rppi.estimators.equations.specification import LEAST_ALPHA, Estimator, Solution
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.robust.roots import MOST_DROPPED, dropped_rows


def review(data: Compositions, estimator: Estimator, solution: Solution) -> list[str]:
    """The warnings that a solution needs. Raises where it would be of no use at all."""
    layout, free, parts = estimator.layout, estimator.free, np.array(data.parts, object)
    if not np.isfinite(solution.theta).all():
        raise ConvergenceError("The equations overflow for these data. Pool the parts that are nearly zero.")
    notes = []
    if len(held := free[~solution.identified[free]]):
        notes.append(_unidentified(data, estimator, solution, held))
    exponents, bounded = solution.theta[layout.is_log], estimator.weighting == "fixed"
    if (low := exponents == LEAST_ALPHA - 1 if bounded else exponents <= -1).any():
        notes.append(_low_exponents(estimator, parts, low))
    n, q = np.count_nonzero(solution.weights), len(free) - len(held)
    if n <= q:
        notes.append(
            f"{q:,} parameters are estimated from only {n:,} samples. The estimates are noisy, and the "
            "sandwich standard errors too small. Keep fewer parts with data.select"
            + ("." if estimator.penalty is not None else ", or use alr_sme with a ridge.")
        )
    if (dropped := len(dropped_rows(estimator, solution.weights))) > MOST_DROPPED * len(data):
        notes.append(
            f"The fit drops {dropped:,} of {len(data):,} samples, too many to be outliers, and describes "
            "only the rest. See fit.outliers: they may be a second population, or a part in "
            f"{name_some(parts[list(estimator.concentrated)])} may not be concentrated near zero."
        )
    if solution.factor is not None and not solution.factor.definite:
        notes.append(
            "The count-corrected W is not positive definite, so the estimate is a saddle point of the loss "
            "and may be far off. The correction needs many samples: fit without it, or add a ridge."
        )
    return notes


def with_note(fit: Estimate, note: str) -> Estimate:
    return type(fit)(solved_of(fit), [note, *fit.notes])


def announce(fit: Estimate) -> Estimate:
    for note in fit.notes:
        warn(note)
    return fit


def _low_exponents(estimator: Estimator, parts: np.ndarray, low: np.ndarray) -> str:
    if estimator.weighting == "fixed":
        note = f"beta is held at its least value, {LEAST_ALPHA - 1:g}, for {name_some(parts[low])}."
    else:
        note = (
            f"beta <= -1 for {name_some(parts[low])}, so the estimate is not a distribution. The values are "
            "reported as they are; nearest_admissible() gives parameters to simulate from."
        )
    if low[:-1].any():
        note += " Such a part has more zeros or outliers than the model explains: pool it"
        note += "." if estimator.c else ", or try robust_alr_sme."
    if low[-1]:
        note += " The data may say little of the reference's exponent: consider holding it with beta_ref=0."
    return note


def _unidentified(data: Compositions, estimator: Estimator, solution: Solution, held: np.ndarray) -> str:
    layout = estimator.layout
    u = data.proportions[solution.weights > 0]
    check_distinct(u, "distinct rows" if len(u) == len(data) else "distinct rows that have weight")
    labels = np.array(layout.labels(data.parts), object)
    if layout.is_log[held].any():
        raise InputError(
            f"The data cannot identify {name_some(labels[held[layout.is_log[held]]])}: the samples vary too "
            "little. Pool those parts with data.select, or add samples."
        )
    present = np.column_stack([u > 0, np.ones(len(u))]).astype(np.float32)
    apart = (present.T @ present)[layout.first[held], layout.second[held]] == 0
    among = " in the samples that have weight" if len(u) < len(data) else ""
    causes = [
        f"{name_some(labels[held[which]])} ({cause})"
        for which, cause in [
            (apart, f"the parts are never present together{among}"),
            (
                ~apart,
                "the parts are too rare, or in proportion to others; related estimates absorb the effect",
            ),
        ]
        if which.any()
    ]
    subject = "It is" if len(held) == 1 else f"These {len(held)} are"
    return (
        f"The data cannot identify {' or '.join(causes)}. {subject} held at 0 and marked in summary(), and "
        "the rest are estimated. Pooling rare parts avoids this."
    )
