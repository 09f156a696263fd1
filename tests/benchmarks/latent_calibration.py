"""The latent fits on simulated counts: ``python -m tests.benchmarks.latent_calibration STUDY``.

ranks        Simulation-based calibration at p = 3, with outliers and with a covariate.
coverage     The robust fit in the paper's count simulations, and with other outliers.
sensitivity  The robust fit against the plain one on clean data, and under other outlier distributions.
"""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.bayes.latent import terms as latent_terms
from pymc_rppi.bayes.priors.pairwise import PairwisePrior
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.density.parameters import natural
from pymc_rppi.integration.multinomial import outlier_logp
from pymc_rppi.parallel import map_jobs
from tests.benchmarks.designs import paper_design, scattered_designs
from tests.benchmarks.study import arguments, attempt, print_table

SHORT = {"chains": 2, "draws": 250}
RANKED = {"outliers": ["outlier_share"], "covariate": ["coef1", "coef2", "coef_ref"]}
DESIGNS = {f"Simulation {k}": paper_design(k) for k in (2, 4, 6, 8)} | scattered_designs()


def fitted(data, seed, **options):
    return attempt(rp.sample_latent, data, random_seed=seed, progressbar=False, cores=1, **options)


def draws_of(tree):
    A, beta = tree["posterior"]["A"].values, tree["posterior"]["beta"].values
    return natural(A, beta - 1).reshape(A.shape[0] * A.shape[1], -1)


def one_rank(kind, power, seed):
    """The ranks of the truth among 49 thinned draws, or None if the simulated table is refused."""
    # Calibration needs a prior that does not depend on the data, so its scale is held fixed.
    prior, rng, n = (
        PairwisePrior.for_proportions(np.array([[0.02, 0.08, 0.9]]) ** power),
        np.random.default_rng(seed),
        50,
    )
    z = rng.normal(prior.terms.location, prior.terms.spread)
    z[2] = np.log(rng.gamma(1) / rng.gamma(1.5))
    A, alpha, x = (
        prior.matrix(z),
        np.tile([*np.exp(z[3:]), 1], (n, 1)),
        stats.zscore(rng.normal(size=n), ddof=1),
    )
    extra = rng.beta(1, 19, 1) if kind == "outliers" else rng.normal(size=3)
    if kind == "covariate":
        alpha *= np.exp(np.outer(x, extra))
    u = attempt(draw_rows, A, alpha, rng, power)
    if kind == "outliers":
        u = np.where(rng.random((n, 1)) < extra, rng.dirichlet([0.5] * 3, n), u)
    counts = pd.DataFrame(rng.multinomial(np.geomspace(20, 20_000, n).astype(int), u), columns=list("abc"))
    data = attempt(rp.Compositions, counts, metadata=pd.DataFrame({"x": x}), parts=list("abc"))
    options = {"outliers": True} if kind == "outliers" else {"formula": "~ x", "beta_ref": 0}
    with mock.patch.object(PairwisePrior, "for_proportions", return_value=prior):
        tree = data and fitted(data, rng, **SHORT, **options, power=power)
    if tree is None:
        return None
    draws, names = draws_of(tree), ["outlier_share"] if kind == "outliers" else ["coef", "coef_ref"]
    more = [tree["posterior"][name].values.reshape(len(draws), -1) for name in names]
    draws = np.hstack([draws, *more])[::10][:49]
    return [*(draws < [*natural(A, np.exp(z[3:]) - 2), *extra]).sum(axis=0), tree.attrs["mean_shift"] > 0.2]


def ranks(options):
    rows = []
    for kind in options.kinds:
        found = map_jobs(
            partial(one_rank, kind, options.power), options.seed + np.arange(options.samples), options.jobs
        )
        table = np.array([row for row in found if row is not None])
        print(
            f"{kind}: {len(table)} of {len(found)} fitted, {table[:, -1].sum()} with a mean_shift above 0.2"
        )
        for name, column in zip(
            ["a11", "a22", "a12", "beta1", "beta2", *RANKED[kind]], table.T, strict=False
        ):
            cells = [np.bincount(some // 10, minlength=5) for some in (column, column[table[:, -1] == 0])]
            texts = [f"{' '.join(map(str, bins))} ({stats.chisquare(bins).pvalue:.2f})" for bins in cells]
            rows.append([kind, name, *texts])
    print_table(["Model", "Parameter", "Ranks by fifths (p-value)", "Of the fits without that warning"], rows)


def one_coverage(design, settings, job):
    tree = fitted(job[1], job[0], **settings)
    low, high = np.quantile(draws_of(tree), [0.025, 0.975], axis=0)
    posterior, attrs, truth = tree["posterior"], tree.attrs, design.truth
    flagged = np.zeros(design.n, bool)
    if "outlier_probability" in posterior:
        flagged = posterior["outlier_probability"].mean(("chain", "draw")).values > 0.5
    found, wrongly = flagged[: design.outliers].sum(), flagged[design.outliers :].mean()
    return np.r_[
        attrs["r_hat"] <= 1.01, attrs["mean_shift"] <= 0.2, found, wrongly, (low < truth) & (truth < high)
    ]


def coverage_rows(names, settings, options):
    for name in names:
        design = DESIGNS[name]
        jobs = enumerate(attempt(design.samples, options.samples, options.seed))
        mean = np.mean(map_jobs(partial(one_coverage, design, settings), jobs, options.jobs), axis=0)
        A, beta = np.split(mean[4:], [-len(design.beta)])
        found = f"{mean[2] / design.outliers:.0%}" if design.outliers else "-"
        shares = [f"{mean[0]:.0%}", f"{mean[1]:.0%}", found, f"{mean[3]:.1%}"]
        yield [
            name,
            options.samples,
            *shares,
            f"{A.mean():.2f}",
            f"{A.min():.2f}",
            " ".join(f"{b:.2f}" for b in beta),
        ]


HEADER = ["Design", "Samples", "R-hat <= 1.01", "mean_shift <= 0.2", "Outliers found", "Clean rows flagged"]
HEADER += ["A: mean", "A: least", "beta"]


def coverage(options):
    settings = {"outliers": True} | (SHORT if options.short else {})
    print_table(HEADER, list(coverage_rows(options.designs, settings, options)))


def sensitivity(options):
    def shift(tree, base):
        first, second = draws_of(tree), draws_of(base)
        return f"{np.abs((first.mean(axis=0) - second.mean(axis=0)) / second.std(axis=0)).max():.2f}"

    rows = []
    for name in options.designs:
        design = DESIGNS[name]
        [counts] = design.samples(1, options.seed)
        base = fitted(counts, 0, outliers=True)
        if not design.outliers:
            rows.append([name, "no outliers in the model", shift(base, fitted(counts, 1)), "-"])
        for shape in (0.1, 2.0) if design.outliers else ():
            with mock.patch.object(latent_terms, "outlier_logp", partial(outlier_logp, shape=shape)):
                tree = fitted(counts, 1, outliers=True)
            flagged = (tree["posterior"]["outlier_probability"].mean(("chain", "draw")) > 0.5).sum().item()
            rows.append([name, f"Dirichlet({shape:g})", shift(tree, base), flagged])
    print_table(["Design", "Against", "Largest difference of means, in sds", "Rows flagged"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (ranks, coverage, sensitivity)}
    parser = arguments(__doc__, samples=100)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS)[:4], metavar="NAME")
    parser.add_argument(
        "--short", action="store_true", help="two chains of 250 draws, in place of the defaults"
    )
    parser.add_argument("--kinds", nargs="+", choices=RANKED, default=list(RANKED))
    parser.add_argument("--power", type=float, default=1.0, help="in the study of ranks")
    options = parser.parse_args()
    studies[options.study](options)
