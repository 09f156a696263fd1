"""An Estimate as plain values, for saved results."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.equations.layout import Layout
from pymc_rppi.estimators.equations.specification import Estimator, Solution
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.regression.record import regression_from_dict, regression_to_dict
from pymc_rppi.estimators.robust.roots import Root
from pymc_rppi.estimators.solved import Solved


def estimate_to_dict(fit: Estimate) -> dict[str, Any]:
    """Everything but the data, as JSON types and NumPy arrays.

    Returns
    -------
    dict
        "parts"; "settings", the estimator's arguments; "A", "beta", "b", "beta_ref" and "power";
        "weights", without any boundary weight; "identified", in the order of `summary`; "notes";
        "weighting_reason"; and "roots", the chosen one first. Samples and parts are given by position.
    """
    if isinstance(fit, RegressionEstimate):
        pilot, rest = regression_to_dict(fit)
        return rest | {"without_covariates": estimate_to_dict(pilot)}
    solved = solved_of(fit)
    estimator, solution = solved.estimator, solved.solution
    settings = {
        key: list(value) if isinstance(value, tuple) else value for key, value in asdict(estimator).items()
    }
    del settings["p"]
    return {
        "parts": list(fit.parts),
        "settings": settings,
        **estimator.layout.named(solution.theta),
        "weights": solution.weights.copy(),
        "identified": solution.identified[estimator.free],
        "notes": list(fit.notes),
        "weighting_reason": solved.reason,
        "roots": [
            {
                **estimator.layout.named(root.theta),
                "effective_size": float(root.effective_size),
                "dropped": root.dropped.tolist(),
                "ks": root.ks.copy(),
                "score": float(root.score),
                "admissible": bool(root.admissible),
                "comparable": bool(root.comparable),
                "reason": root.reason,
            }
            for root in solved.roots
        ],
    }


def estimate_from_dict(record: dict[str, Any], data: Compositions) -> Estimate:
    """Restore an Estimate of `data` without refitting. Arrays may have become lists."""
    if "without_covariates" in record:
        return regression_from_dict(record, estimate_from_dict(record["without_covariates"], data))
    try:
        parts, weights = tuple(record["parts"]), np.array(record["weights"], float)
        settings: dict[str, Any] = {
            key: tuple(v) if isinstance(v, list) else v for key, v in record["settings"].items()
        }
        estimator = Estimator(p=len(parts), **settings)
        identified = np.zeros(estimator.layout.size, bool)
        identified[estimator.free] = record["identified"]
        solution = Solution(_theta(record, estimator.layout), identified, weights)
        roots = [
            Root(
                theta=_theta(root, estimator.layout),
                effective_size=float(root["effective_size"]),
                dropped=np.array(root["dropped"], int),
                ks=np.array(root["ks"], float),
                score=float(root["score"]),
                admissible=bool(root["admissible"]),
                reason=str(root["reason"]),
                comparable=bool(root["comparable"]),
            )
            for root in record["roots"]
        ]
        if not roots:
            raise ValueError("no root")
        reason = str(record["weighting_reason"])
        fit = Estimate(Solved(data, estimator, solution, tuple(roots), reason), record["notes"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The saved estimate is damaged ({error!r}). Fit the data again.") from error
    if parts != data.parts or weights.shape != (len(data),):
        raise InputError(
            f"The saved estimate is of {weights.size} samples of {name_some(parts)}, but the data are "
            f"{len(data)} samples of {name_some(data.parts)}. Load it with the data that it was fitted to."
        )
    return fit


def _theta(entry: dict[str, Any], layout: Layout) -> np.ndarray:
    A, beta, b = (np.array(entry[name], float) for name in ("A", "beta", "b"))
    return layout.pack(A, beta, b, float(entry["beta_ref"]))
