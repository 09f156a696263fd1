"""A paragraph of methods that a user can put in a paper."""

from collections.abc import Iterator

from pymc_rppi.comparison.methods import ESTIMATORS, LIKELIHOODS
from pymc_rppi.comparison.results import Results
from pymc_rppi.reporting.conclusions import model_choice
from pymc_rppi.reporting.text import listed
from pymc_rppi.sampling.titles import TITLES

_PRIORS = {
    "pairwise": "the pairwise prior on A, which keeps the quadratic form at or below 0",
    "normal": "the normal prior on A (sd 1 on the diagonal and 0.09 off it, in units of the parts' sds)",
}


def methods_paragraph(results: Results) -> str:
    return " ".join([*_model(results), *_fits(results), *_tables(results)])


def _model(results: Results) -> Iterator[str]:
    data, model = results.data, results.arguments
    reference = "estimated" if model.beta_ref == "free" else f"held at {model.beta_ref:g}"
    yield (
        f"Counts of {len(data.parts)} parts in {len(data)} samples, with '{data.parts[-1]}' as the "
        "reference, were modelled by the RPPI distribution (Scealy, Hingee, Kent and Wood, 2024). "
        "No zero was replaced. "
        f"The interactions acted on the {'shares' if model.power == 1 else 'square roots of the shares'} "
        f"(power {model.power:g}), and the reference's exponent was {reference}."
    )
    for finding in model_choice(results):
        yield f"That model was selected by five-fold held-out log probability. {finding.line}"
    if results.design is not None:
        yield f"The covariates {results.design.formula} acted on the log of each exponent."


def _fits(results: Results) -> Iterator[str]:
    for method, tree in results.posteriors.items():
        attrs, sizes = tree.attrs, tree["posterior"].sizes
        draws = f"{sizes['chain']} chains of {sizes['draw']} draws"
        if method in ESTIMATORS:
            weights = {"windham": f"Windham weights with c = {attrs['c']:g}", "fixed": "fixed weights"}
            how = (
                f"{weights.get(attrs['weighting'], 'no weights')} and the {attrs['calibration']} calibration"
            )
            yield f"The generalised posterior of {TITLES[method]} had {how}, and {draws}."
            continue
        prior = _PRIORS.get(attrs["prior"], f"the {attrs['prior']} prior on A")
        outliers = " and a Beta(1, 19) share of outliers from a Dirichlet(1/2)" * (method == LIKELIHOODS[1])
        yield (
            f"The {TITLES[method]} multinomial model had {prior}, log-normal exponents{outliers}. NUTS gave "
            f"{draws} (largest R-hat {attrs['r_hat']:.3f}, least bulk ESS {attrs['ess_bulk']:.0f}, "
            f"{attrs['divergences']} divergences)."
        )


def _tables(results: Results) -> Iterator[str]:
    if results.design is not None:
        clustered = f", clustered by {results.design.group_name}," * (results.design.groups is not None)
        yield (
            "Fold changes are ratios of mean shares to the reference's, from a log-linear regression in "
            "which each sample's ratio to its expected share was capped at twice the 85% quantile. Their "
            f"intervals invert a score test{clustered} and do not come from the posterior."
        )
    yield (
        "A pair of parts was reported if both the model and the partial correlation of ranks, calibrated by "
        "permutation, showed it. P-values were adjusted by the method of Benjamini and Hochberg."
    )
    yield f"The software was {listed([f'{name} {number}' for name, number in results.versions.items()])}."
