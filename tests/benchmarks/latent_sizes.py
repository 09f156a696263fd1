"""Tables of the size of real studies, and ``python -m tests.benchmarks.latent_sizes STUDY [NAME ...]``.

starts     The search for the mode, from score matching and without it.
narrow     The optima of the likelihood on 20 tables with little dispersion, and whole fits of three others.
subjects   Whole fits with intercepts by subject, of more and more parts and subjects.
reference  Held-out scores against the Dirichlet-multinomial, with beta_ref at 0 and free.
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd

import pymc_rppi as rp
from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.mode import find_mode
from pymc_rppi.bayes.latent.starts import estimates_for, starting_points
from pymc_rppi.comparison.baseline import Baseline, log_probability
from pymc_rppi.comparison.points import latent_mode
from pymc_rppi.comparison.scores import FOLDS, assign_folds
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.integration.normalizer import row_logp
from tests import real_samples
from tests.benchmarks.designs import sized_model
from tests.benchmarks.study import attempt, print_table
from tests.narrow import nine_parts, shortfalls
from tests.support import MODEL_1, SHARED_DATA


def with_covariates(p, n, seed=1):
    """Simulated counts, and the three covariates that their exponents depend on."""
    (A, beta, _), rng = sized_model(p), np.random.default_rng(seed)
    x = pd.DataFrame({"x1": rng.integers(2, size=n), "x2": rng.normal(size=n), "x3": rng.normal(size=n)})
    alpha = (beta + 1) * np.exp((x - x.mean()).to_numpy() @ rng.normal(0, 0.3, (3, p - 1)))
    counts = rng.multinomial(2000, draw_rows(A, np.column_stack([alpha, np.ones(n)]), rng))
    return rp.Compositions(pd.DataFrame(counts).add_prefix("part"), metadata=x)


def public(name, top, **options):
    return rp.read_table(SHARED_DATA / "tables" / f"{name}_counts.csv", **options).select(top=top)


def with_metadata(name, top, **options):
    return public(name, top, metadata=SHARED_DATA / "tables" / f"{name}_meta.csv", **options)


def labelled(name, top):
    """The samples whose first covariate is known."""
    return real_samples.public(name, top, covariate=0)


def in_pairs(count):
    rng, subject, treated = np.random.default_rng(1), np.arange(2 * count) // 2, np.arange(2 * count) % 2
    A = np.array([[-60, 10, 0, 0], [10, -30, -5, 0], [0, -5, -200, 0], [0, 0, 0, -15.0]])
    age = rng.normal(50, 10, 2 * count)[subject]
    shift = np.outer(treated - 0.5, [0.7, 0, -0.5, 0]) + np.outer(age - 50, [0, 0.03, 0, -0.03])
    alpha = [0.5, 1.5, 0.3, 2] * np.exp(shift + rng.normal(0, 0.5, (2 * count, 4))[subject])
    counts = rng.multinomial(5000, draw_rows(A, np.column_stack([alpha, np.ones(2 * count)]), rng))
    metadata = pd.DataFrame(
        {"group": np.array(["control", "treated"])[treated], "age": age, "subject": subject}
    )
    return rp.Compositions(pd.DataFrame(counts, columns=list("abcdr")), metadata=metadata)


TABLES = {
    "model1-500": (lambda: rp.simulate(*MODEL_1, 500, 2000, 1), None),
    "model1-5000": (lambda: rp.simulate(*MODEL_1, 5000, 2000, 1), None),
    "covariates": (lambda: with_covariates(9, 500), "~ x1 + x2 + x3"),
    "gevers": (lambda: public("gevers", 15), None),
    "gevers-age": (lambda: with_metadata("gevers", 8, drop_missing=["age"]), "~ diagnosis + age"),
    "21-parts": (lambda: rp.simulate(*sized_model(21)[:2], 2000, 2000, 1), None),
}
NARROW = {
    "rencells": (lambda: with_metadata("rencells", 6), "~ state"),
    "sccompcells": (lambda: with_metadata("sccompcells", 6), "~ type"),
    "narrow-9": (lambda: nine_parts(0), "~ group"),
}
KOSTIC, SMOKERS = "~ DIAGNOSIS + (1 | HOST_SUBJECT_ID)", "~ SMOKER + (1 | subject)"
SUBJECTS = {
    **{f"kostic-{top}": (partial(labelled, "kostic", top), KOSTIC) for top in (4, 6, 8)},
    **{f"smokers-{top}": (partial(labelled, "smokers", top), SMOKERS) for top in (4, 6, 8)},
    **{f"pairs-{n}": (partial(in_pairs, n), "~ group + (1 | subject)") for n in (100, 250, 500)},
}
NAMED = TABLES | NARROW | SUBJECTS


def table(name):
    make, formula = NAMED[name]
    return rp.Compositions(attempt(make)), formula


def starts(names):
    rows = []
    for name in names or ["covariates", "gevers", "21-parts", *NARROW]:
        data, formula = table(name)
        model, cells = attempt(latent_terms, data, False, 0.0, formula, "pairwise"), []
        for init in ("default", "score_matching", "default"):  # the first run loads the kernels
            rng, used = np.random.default_rng(1), time.process_time()
            start = starting_points(model, estimates_for(init, data, model), rng, with_moments=False)[0]
            mode = find_mode(model, start, rng)
            cells.append(f"{mode.rounds} rounds, {time.process_time() - used:.1f} s")
            height = mode.density.on_new_nodes(mode.z[None], 4, rng).value
            cells.append(f"{height(mode.z) - start.height:.0f}" if mode.converged else "not converged")
        rows.append([name, *cells[2:]])
    print_table(["Data", "From score matching", "Nats climbed", "From moments", "Nats climbed"], rows)


def narrow(names):
    worst = [shortfalls(seed).max() for seed in range(20)]
    print(f"The worst optimum of each table is {-max(worst):.1f} to {-min(worst):.1f} nats above the truth.")
    whole_fits(names or NARROW)


def subjects(names):
    whole_fits(names or SUBJECTS, outliers=True)


def whole_fits(names, **options):
    rows, options = [], options | {"random_seed": 1, "progressbar": False, "cores": 1}
    for name in names:
        (data, formula), used = table(name), time.process_time()
        attrs = attempt(rp.sample_latent, data, formula=formula, **options).attrs
        health = [f"{attrs['r_hat']:.3f}", round(attrs["ess_bulk"]), attrs["divergences"]]
        errors = [f"{attrs['mean_shift']:.2f}", f"{attrs['width_error']:.2f}"]
        rows.append([name, len(data), f"{time.process_time() - used:.0f} s", *health, *errors])
    header = ["Data", "Samples", "Processor", "R-hat", "Bulk ESS", "Divergences", "mean_shift", "width_error"]
    print_table(header, rows)


def reference(_):
    rows = []
    for name in ("ravel", "barents"):
        data = attempt(public, name, 4)
        fold, rng, cells = assign_folds(len(data), None, 1), np.random.default_rng(1), []
        for beta_ref in (0.0, "free"):
            gains = np.empty(len(data))
            for k in range(FOLDS):
                train, test = data.take(fold != k), data.counts[fold == k].astype(float)
                model = attempt(latent_terms, train, False, beta_ref, None, "pairwise")
                mode = latent_mode(model, estimates_for("score_matching", train, model), rng)
                alpha = Baseline(train.counts.astype(float), None).mode().alpha
                gains[fold == k] = row_logp(test, mode.A, mode.alpha, rng) - log_probability(test, alpha)
            cells.append(f"{gains.sum():+.0f} ({np.sqrt(len(data)) * gains.std():.0f})")
        rows.append([name, *cells])
    print_table(["Table", "beta_ref = 0", "Free"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (starts, narrow, subjects, reference)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMED)}")
    options = parser.parse_args()
    studies[options.study](options.names)
