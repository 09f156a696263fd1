"""Held-out scores of both powers on the real tables: ``python -m tests.benchmarks.powers [--top 8]``.

Each is the latent fit's, at its mode with a free `beta_ref`, in the five folds of `compare`. It is given in
nats a sample over the Dirichlet-multinomial's.
"""

import argparse
from functools import partial

import numpy as np

from pymc_rppi.bayes.latent.arguments import settled_prior
from pymc_rppi.comparison.methods import BASELINE, RIVAL, Choices
from pymc_rppi.comparison.scores import FOLDS, _score_fold, assign_folds
from tests.benchmarks.latent_sizes import public
from tests.benchmarks.study import attempt, print_table

TABLES = ["amgut", "barents", "gevers", "kostic", "oaks", "plaque", "ravel", "rencells", "sccompcells"]
TABLES += ["smokers", "soils88", "twinsuk"]


def held_out(data, method, power=1.0, prior="pairwise"):
    choices, fold = (
        Choices(0.7, weighting="fixed", beta_ref="free", power=power),
        assign_folds(len(data), None, 1),
    )
    score = partial(_score_fold, data, None, choices, prior, [method], fold, 1)
    folds = [score(k)[method] for k in range(FOLDS)]
    if reasons := [outcome.reason for outcome in folds if outcome.reason]:
        raise SystemExit(reasons[0])
    return np.concatenate([outcome.value for outcome in folds]).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--top", type=int, default=8)
    parser.add_argument("--tables", nargs="+", default=TABLES)
    parser.add_argument("--prior", default="auto")
    options, rows, gains = parser.parse_args(), [], []
    for name in options.tables:
        data = attempt(public, name, options.top)
        priors = {power: settled_prior(options.prior, data, power) for power in (1.0, 0.5)}
        scores = [held_out(data, RIVAL), *(held_out(data, "latent", *pair) for pair in priors.items())]
        gains.append(np.subtract(scores, held_out(data, BASELINE)))
        rows.append([name, len(data), *(f"{gain:+.2f}" for gain in gains[-1]), " / ".join(priors.values())])
    rows.append(["Median", "", *(f"{gain:+.2f}" for gain in np.median(gains, axis=0)), ""])
    print_table(["Table", "Samples", "Logistic-normal", "Power 1", "Power 0.5", "Priors"], rows)
