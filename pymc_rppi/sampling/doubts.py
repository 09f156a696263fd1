"""Each reason not to rely on a posterior, worded once for its warning and for a comparison's findings."""

from collections.abc import Iterator, Mapping
from typing import Any

from pymc_rppi.data.labels import name_some
from pymc_rppi.estimators.robust.roots import MOST_DROPPED
from pymc_rppi.formula.strata import removed_levels
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, LARGEST_WIDTH_ERROR
from pymc_rppi.integration.far_modes import MOST_FAR_SAMPLES
from pymc_rppi.sampling.convergence import Health
from pymc_rppi.sampling.datatrees import design_of
from pymc_rppi.sampling.titles import TITLES

NOTABLE_MODE = 0.01  # a second mode with this share of the posterior is warned of


def doubts(tree: Any, name: str | None = None, mild: bool = True) -> Iterator[str]:
    """Those of a posterior, from what it stores. The `mild` ones fail no check."""
    attrs = tree.attrs
    robust, name = attrs.get("method") == "robust_latent", name or TITLES.get(attrs.get("method"))
    subject = f"the {name} posterior" if name else "this posterior"
    if not attrs.get("mode_reached", True):
        yield (
            f"The search for the mode of {subject} had not converged, so the chains may have missed the main "
            "mode. Pass another estimate as init, or keep fewer parts."
        )
    if not attrs.get("independent_draws"):
        yield from Health.stored_in(tree).doubts(subject, mild)
    if mild:
        yield from attrs.get("calibration_doubts", "").splitlines()
    if attrs.get("against_the_bound"):
        yield (
            f"The prior all but rules out the estimate behind {subject}, most likely because it has "
            "beta <= -1. That posterior is pressed against the bound, and may be far too narrow. Look at "
            "fit.summary(), and try a robust fit, another reference or fewer parts."
        )
    advice = "Keep fewer parts" + ("." if robust else ", or allow for gross outliers with outliers=True.")
    if attrs.get("prior") == "normal":
        advice = "Use prior='pairwise' (--prior pairwise), which rules out far modes, or keep fewer parts."
    if "method" not in attrs:
        advice = "Keep fewer parts, leave out any step, or give the nodes a larger size with rp.Quadrature."
    yield from doubts_of_nodes(subject, attrs, advice)
    if mild and (unsettled := attrs.get("unsettled_subjects")):
        cause = " Where a subject's samples disagree, either may be the outlier." * robust
        yield (
            f"In {subject} the intercepts of {unsettled} are unsettled: R-hat is up to "
            f"{attrs['subject_r_hat']:.2f}, and the quadrature moves one by {attrs['subject_shift']:.2f} sd."
            f"{cause} Report nothing of those subjects or their samples alone. The effects and the shared "
            "parameters have checks of their own."
        )
    if robust and (share := float(tree["posterior"]["outlier_share"].mean())) > MOST_DROPPED:
        yield (
            f"In {subject} {share:.0%} of the samples are outliers. That is too many, and the parameters "
            "describe only the rest. Try beta_ref='free', a more abundant reference, or a covariate."
        )
    if removed := _levels_set_aside(tree):
        yield (
            f"In {subject} every sample of {name_some(removed)} is an outlier, so its coefficients are those "
            "of the prior. Fit without outliers=True."
        )
    if (share := attrs.get("second_mode", 0.0)) > NOTABLE_MODE:
        yield (
            f"There is a second mode of {subject}, with about {share:.0%} of the mass, which the chains may "
            f"not have visited. {attrs.get('second_mode_cause', '')}"
        ).rstrip()


def _levels_set_aside(tree: Any) -> list[str]:
    """Those whose every sample is more likely than not to be an outlier."""
    if "outlier_probability" not in tree["posterior"] or (design := design_of(tree)) is None:
        return []
    return removed_levels(
        design, tree["posterior"]["outlier_probability"].mean(("chain", "draw")).values <= 0.5
    )


def doubts_of_nodes(subject: str, figures: Mapping[Any, Any], advice: str) -> Iterator[str]:
    """`figures` has those of a result's attributes that were measured."""
    if (far := figures.get("far_samples", 0.0)) > MOST_FAR_SAMPLES:
        yield (
            f"Do not rely on {subject}: some of its draws have a mode far from the data, with up to "
            f"{far:.0f} samples' worth of probability, which its quadrature has missed. {advice}"
        )
    shift, width = figures.get("mean_shift", 0.0), figures.get("width_error", 0.0)
    if shift > LARGEST_SHIFT or width > LARGEST_WIDTH_ERROR:
        yield (
            f"Do not rely on {subject}: its quadrature moves a mean by {shift:.2f} sd (the limit is "
            f"{LARGEST_SHIFT}) and an sd by {width:.0%} (the limit is {LARGEST_WIDTH_ERROR:.0%}). {advice}"
        )
