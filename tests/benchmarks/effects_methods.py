"""What the studies of covariates share: the methods by name, their arguments and the public tables."""

import sys

import pandas as pd

import pymc_rppi as rp
from pymc_rppi.estimators.arguments import UNSET_BETA_REF
from tests.benchmarks.study import arguments, attempt
from tests.support import SHARED_DATA

SCORE_MATCHING = ["plain", "robust", "plain-posterior", "robust-posterior"]
METHODS = [*SCORE_MATCHING, "latent", "robust-latent"]


def study_arguments(description, samples, methods=METHODS):
    parser = arguments(description, samples)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument(
        "--beta-ref", type=lambda text: text if text == "free" else float(text), default=UNSET_BETA_REF
    )
    parser.add_argument("--draws", type=int, default=300, help="in each of two chains")
    return parser


def fit_by(method, data, formula, options):
    """The named method's fit, or None if it fails."""
    model = {"formula": formula, "beta_ref": options.beta_ref}
    sampler = {"chains": 2, "draws": options.draws, "random_seed": options.seed, "progressbar": False}
    robust = method.startswith("robust")
    if method.endswith("latent"):
        return attempt(rp.sample_latent, data, outliers=robust, cores=1, **model, **sampler)
    fit = attempt(rp.robust_alr_sme if robust else rp.alr_sme, data, **model)
    if fit is None or not method.endswith("posterior"):
        return fit
    return attempt(rp.sample_score_matching, fit, **sampler)


def effects_by(method, data, formula, options):
    fit = fit_by(method, data, formula, options)
    if fit is not None and method.endswith("latent"):
        print(
            {name: round(fit.attrs[name], 2) for name in ("r_hat", "mean_shift", "divergences")},
            file=sys.stderr,
        )
    return None if fit is None else attempt(rp.effects, fit)


def public_table(name):
    """The counts and the metadata of the samples whose first covariate is known."""
    counts, metadata = (
        pd.read_csv(SHARED_DATA / "tables" / f"{name}_{kind}.csv", index_col=0, dtype={"sample": str})
        for kind in ("counts", "meta")
    )
    known = metadata.iloc[:, 0].notna()
    return counts[known], metadata[known]


def largest_parts(counts, top):
    return list(counts.div(counts.sum(axis=1), axis=0).mean().nlargest(top).index)


def pooled(counts, metadata, parts):
    """These parts, with the rest added up as the reference."""
    table = counts[parts].assign(pooled=counts.drop(columns=parts).sum(axis=1))
    return attempt(rp.Compositions, table, metadata=metadata)
