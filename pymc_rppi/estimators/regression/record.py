"""A fit with covariates as plain values. The fit without covariates is recorded beside it."""

from typing import Any

import numpy as np

from pymc_rppi.errors import InputError
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.regression.problem import Problem
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.formula.design import Design


def regression_to_dict(fit: Estimate) -> tuple[Estimate, dict[str, Any]]:
    """The fit without covariates, and what must be kept besides it."""
    solved = solved_of(fit)
    assert isinstance(solved, SolvedRegression)
    return Estimate(solved.pilot), {
        **solved.estimator.layout.named(solved.solution.theta),
        "coef": solved.coef.copy(),
        "coef_ref": solved.coef_ref.copy(),
        "widened": bool(solved.problem.widenings),
        "point": solved.point.copy(),
        "design": solved.design.to_dict(),
        "notes": list(fit.notes),
    }


def regression_from_dict(record: dict[str, Any], pilot: Estimate) -> RegressionEstimate:
    try:
        design, point = Design.from_dict(record["design"]), np.array(record["point"], float)
        size = solved_of(pilot).estimator.layout.size + len(design.terms) * len(pilot.parts)
        if len(design) != len(pilot.data) or point.shape != (size,):
            raise ValueError("the sizes disagree")
        problem = (
            Problem.of(solved_of(pilot), design)
            if record["widened"]
            else Problem(solved_of(pilot), design, {})
        )
        return RegressionEstimate(SolvedRegression.at(problem, point), record["notes"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The saved coefficients are damaged ({error!r}). Fit the data again.") from error
