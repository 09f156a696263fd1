"""Judging each subject's intercepts, apart from the parameters that all subjects share.

Where a subject's samples disagree, either may be the outlier. Its intercepts then have two modes, which
chains seldom cross and nodes may not both cover. That hardly moves the shared parameters, whose own checks
show it if it does.
"""

import numpy as np

from pymc_rppi.data.labels import name_some
from pymc_rppi.formula.design import Design
from pymc_rppi.integration.accuracy import LARGEST_SHIFT
from pymc_rppi.integration.checks import NOISE_ALLOWANCE, Sensitivities
from pymc_rppi.sampling.convergence import r_hats
from pymc_rppi.sampling.loop import Run

LARGEST_SUBJECT_R_HAT = 1.05  # among hundreds of intercepts, some pass 1.01 by chance


def subject_attributes(run: Run, design: Design) -> dict[str, float | str]:
    """The worst figures of any intercept, and the subjects that fail a check."""
    effects = run.density.model.derived(run.chains.z)["subject_effect"]
    flat, shape = effects.reshape(*effects.shape[:2], -1), effects.shape[2:]
    shift, noise = Sensitivities.of(run.check.y, np.vstack(flat)).shifts(run.check.gradient_errors)
    r_hat, shift = r_hats(flat), (shift - NOISE_ALLOWANCE * noise).clip(0)
    excess = np.maximum((r_hat - 1) / (LARGEST_SUBJECT_R_HAT - 1), shift / LARGEST_SHIFT)
    worst = excess.reshape(shape).max(axis=0)
    failing = np.argsort(-worst, kind="stable")[: np.sum(worst > 1)]
    return {
        "subject_r_hat": float(r_hat.max()),
        "subject_shift": float(shift.max()),
        "unsettled_subjects": name_some(design.group_levels[k] for k in failing),
    }
