"""Tables of real samples whose truth is known, for the tests and the benchmarks."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.errors import quietly
from tests.support import SHARED_DATA

LEVEL = 0.05
# The formula, the term, and the sign that each table's publication reports for some parts.
KNOWN = {
    "gevers": (
        "~ C(diagnosis, 'no')",
        "diagnosis[CD]",
        {"Haemophilus": 1, "Enterobacteriaceae_unclassified": 1, "Clostridiales_unclassified": -1},
    ),
    "ravel": ("~ Nugent_score", "Nugent_score", {"Lactobacillus": -1}),
    "soils88": ("~ ph", "ph", {"Acidobacteriia": -1}),
    "oaks": ("~ C(tree, 'resistant')", "tree[susceptible]", {"E_alphitoides": 1}),
    "barents": ("~ Temperature", "Temperature", {"Me_ae": 1, "Bo_sa": -1}),
    "kostic": ("~ DIAGNOSIS + (1 | HOST_SUBJECT_ID)", "DIAGNOSIS[Tumor]", {"Fusobacterium": 1}),
    "plaque": (
        "~ C(HMP_BODY_SUBSITE, 'Supragingival Plaque') + (1 | RSID)",
        "HMP_BODY_SUBSITE[Subgingival Plaque]",
        {"Prevotella": 1, "Fusobacterium": 1},
    ),
}


@cache
def public(name, top, also=(), covariate=None):
    """The largest parts of a public table, `also` these, and the rest pooled. `covariate` must be known."""
    counts, metadata = (
        pd.read_csv(path, index_col=0, dtype={"sample": str}) if path.exists() else None
        for path in (SHARED_DATA / "tables" / f"{name}_{kind}.csv" for kind in ("counts", "meta"))
    )
    if covariate is not None:
        counts, metadata = (frame[metadata.iloc[:, covariate].notna()] for frame in (counts, metadata))
    largest = counts.div(counts.sum(axis=1), axis=0).mean().nlargest(top).index
    parts = list(dict.fromkeys([*largest, *also]))
    table = counts[parts].copy().assign(pooled=counts.drop(columns=parts).sum(axis=1))
    with quietly():
        return rp.Compositions(table, metadata=metadata, parts=list(table))


def table_of(counts, **covariates):
    """Without the samples that are left with no reads."""
    frame, rows = pd.DataFrame(counts).add_prefix("part"), counts.sum(axis=1) > 0
    metadata = pd.DataFrame(covariates, frame.index)[rows].reset_index(drop=True) if covariates else None
    with quietly():
        return rp.Compositions(frame[rows].reset_index(drop=True), metadata=metadata, parts=list(frame))


def log2_odds(amounts):
    """Of each part's mean share against the reference's."""
    means = (amounts / amounts.sum(axis=1, keepdims=True)).mean(axis=0)
    return np.log2(means[:-1] / means[-1])


def implanted(source, fold, rng, blooms=0, size=200):
    """Samples drawn with replacement, the two parts that are thinned in half of them, and all true folds.

    `age` goes with the group, and changes nothing. A bloom gives a third part 30% to 80% of a sample's reads.
    """
    *changed, blooming = rng.choice(len(source.parts) - 1, 3, replace=False)
    counts, treated = rng.choice(source.counts, size), np.arange(size) % 2 == 1
    kept = np.where(np.isin(range(len(source.parts)), changed), 1 / fold, 1)
    counts[treated] = rng.binomial(counts[treated], kept)
    for row in np.flatnonzero(treated)[:blooms]:
        taken = rng.binomial(counts[row], rng.uniform(0.3, 0.8))
        counts[row] -= taken
        counts[row, blooming] += taken.sum()
    data = table_of(counts, treated=treated, age=rng.normal(size=size) + 1.5 * treated)
    thinned = rng.binomial(np.tile(source.counts, (10, 1)), kept)
    return data, changed, log2_odds(thinned[thinned.any(axis=1)]) - log2_odds(source.counts)


def log_ratio_discoveries(data, covariates):
    """By a t-test of the first covariate on the log-ratios to the reference, with half a count added."""
    logs = np.log(data.counts + 0.5)
    x = np.column_stack([data.metadata[covariates].to_numpy(float), np.ones(len(data))])
    slopes, squares = np.linalg.lstsq(x, logs[:, :-1] - logs[:, -1:])[:2]
    freedom = len(x) - x.shape[1]
    t = slopes[0] / np.sqrt(squares / freedom * np.linalg.inv(x.T @ x)[0, 0])
    return stats.false_discovery_control(2 * stats.t.sf(np.abs(t), freedom)) <= LEVEL


def split(source, sizes, rng, differing=None):
    """Two groups with the same mean shares. The second may differ in "spread" or in "depth"."""
    counts, treated = rng.choice(source.counts, sum(sizes)), np.repeat([False, True], sizes)
    if differing:
        u = counts[treated] / counts[treated].sum(axis=1, keepdims=True)
        totals = counts[treated].sum(axis=1)
        if differing == "spread":  # the mean of two samples has half the variance
            u = (u + rng.choice(source.proportions, len(u))) / 2
        counts[treated] = rng.multinomial(totals // 20 + 1 if differing == "depth" else totals, u)
    return table_of(counts, treated=treated)


def shuffled_labels(source, label, subject, rng):
    """Labels that vary within subjects are shuffled there, and others between the subjects."""
    metadata = source.metadata
    by_subject = (metadata[label] == metadata[label].mode()[0]).groupby(metadata[subject])
    if (by_subject.nunique() > 1).any():
        labels = by_subject.transform(rng.permutation)
    else:
        own = by_subject.first()
        labels = metadata[subject].map(dict(zip(own.index, rng.permutation(own), strict=True)))
    return table_of(source.counts, treated=labels.to_numpy(), subject=metadata[subject].to_numpy())


def linked(source, links, rng, design=None, size=300):
    """Each part has its real distribution, and a Gaussian copula gives `links` partial correlations of ±0.4.

    Returns the data, their formula, and each pair's true sign. With the `design` "groups" two unlinked parts
    are four times as abundant in half of the samples. With "subjects" there are four samples a subject.
    """
    p = len(source.parts)
    precision, order = np.eye(p), rng.permutation(p - 1)
    for (i, j), sign in zip(order[: 2 * links].reshape(-1, 2), (1, -1), strict=False):
        precision[i, j] = precision[j, i] = -0.4 * sign
    covariance = np.linalg.inv(precision)
    scores, subject = rng.multivariate_normal(np.zeros(p), covariance, size), np.arange(size) // 4
    if design == "subjects":
        shared = rng.multivariate_normal(np.zeros(p), covariance, size)[subject]
        scores = np.sqrt(0.7) * shared + np.sqrt(0.3) * scores
    ranks = (stats.norm.cdf(scores / np.sqrt(covariance.diagonal())) * len(source)).astype(int)
    u = np.take_along_axis(np.sort(source.proportions, axis=0), ranks, axis=0) + 1e-12
    treated = subject % 2 == 1
    if design == "groups":
        u[np.ix_(treated, order[-2:])] *= 4
    counts = rng.multinomial(rng.choice(source.totals, size), u / u.sum(axis=1, keepdims=True))
    formula = {None: None, "groups": "~ treated", "subjects": "~ treated + (1 | subject)"}[design]
    truth = -np.sign(precision[np.triu_indices(p - 1, 1)])
    return table_of(counts, treated=treated, subject=subject), formula, truth
