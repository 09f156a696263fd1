"""What the estimator studies share: arguments, quiet fits and Markdown tables."""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import pymc_rppi as rp
from pymc_rppi.parallel import map_jobs

NAMES = [f"a{ij}" for ij in (11, 22, 33, 44, 12, 13, 14, 23, 24, 34)] + [f"beta{j}" for j in (1, 2, 3, 4)]


def arguments(description, samples):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples, help="simulated data sets for each design")
    parser.add_argument("--jobs", type=int, default=None, help="joblib workers")
    parser.add_argument("--seed", type=int, default=2024)
    return parser


def paper_rmse(number):
    """The paper's table for one simulation, a row a parameter, with NaN where it has no figure."""
    return np.array(json.loads(Path(__file__).with_name("paper_rmse.json").read_text())[str(number)], float)


def attempt(function, *args, **kwargs):
    """The function's result without the package's warnings, or None if it raises the package's error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RPPIWarning)
        try:
            return function(*args, **kwargs)
        except rp.RPPIError:
            return None


def vector(fit, size):
    """A and beta in the paper's order, or NaN if there is no fit."""
    if fit is None:
        return np.full(size, np.nan)
    return np.concatenate([fit.A.diagonal(), fit.A[np.triu_indices(len(fit.A), 1)], fit.beta])


def over_samples(function, design, options, label):
    """`function(design, sample)` for each simulated data set, stacked."""
    samples = design.samples(options.samples, options.seed)
    return np.array(map_jobs(partial(function, design), samples, options.jobs, True, label))


def rmse(errors):
    return np.sqrt(np.nanmean(errors**2, axis=0))


def figure(value, digits=3):
    """A few significant digits, in plain digits below a million."""
    if np.isnan(value):
        return "-"
    return f"{value:.2e}".replace("e+0", "e") if abs(value) >= 1e6 else f"{float(f'{value:.{digits}g}'):g}"


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
