"""How far the posterior sds of the tests' simulated tables are from those by quadrature, over many seeds."""

import argparse

import numpy as np

import pymc_rppi as rp
from pymc_rppi.errors import quietly
from pymc_rppi.parallel import map_jobs
from tests.benchmarks.study import print_table
from tests.sampling import test_latent, test_normal_prior


def fit(counts, options, seed):
    """The posterior, and whether it came with a warning."""
    with quietly() as held:
        tree = rp.sample_latent(counts, **options | {"random_seed": seed})
    return tree, bool(held)


def two_parts(seed):
    """The larger of the two sds' relative errors, without its sign."""
    tree, warned = fit(test_latent.PAIRS, test_latent.LONG, seed)
    return test_latent.errors(tree, test_latent.on_a_grid(test_latent.PAIRS))[1], warned


def normal_prior(seed):
    """The relative error of the sd of the positive diagonal entry."""
    tree, warned = fit(test_normal_prior.COUNTS, test_normal_prior.LONG, seed)
    found, _, sd = test_normal_prior.against_quadrature(tree)
    return found[:, 0].std() / sd[0] - 1, warned


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=None, help="joblib workers")
    jobs, rows = parser.parse_args().jobs, []
    for study, seeds in ((two_parts, 60), (normal_prior, 20)):
        errors, warned = np.transpose(map_jobs(study, range(1, seeds + 1), jobs, True, study.__name__))
        cells = [f"{error:.1%}" for error in np.quantile(errors, [0, 0.5, 1])]
        rows.append([study.__name__, seeds, *cells, int(warned.sum())])
    print_table(["Study", "Seeds", "Least", "Median", "Greatest", "Fits that warned"], rows)
