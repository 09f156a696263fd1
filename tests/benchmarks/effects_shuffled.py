"""Shuffle the labels of public tables, so that every discovery is false.

python -m tests.benchmarks.effects_shuffled
"""

from functools import partial

import numpy as np

from pymc_rppi.parallel import map_jobs
from tests.benchmarks.effects_methods import (
    effects_by,
    largest_parts,
    pooled,
    public_table,
    study_arguments,
)
from tests.benchmarks.study import print_table

# The column of labels, and that of the subjects. Labels that a subject's samples share are shuffled between
# subjects, and others within them.
TABLES = {
    "gevers": ("diagnosis", None),
    "kostic": ("DIAGNOSIS", "HOST_SUBJECT_ID"),
    "ravel": ("Nugent_score_category", None),
    "smokers": ("SMOKER", "subject"),
}


def shuffle(labels, subjects, rng):
    by_subject = labels.groupby(subjects)
    if (by_subject.nunique() > 1).any():
        return by_subject.transform(rng.permutation)
    own = by_subject.first()
    return subjects.map(dict(zip(own.index, rng.permutation(own), strict=True)))


def one_shuffle(method, name, counts, metadata, options, seed):
    (label, subject), rng = TABLES[name], np.random.default_rng([options.seed, seed])
    labels = metadata[label] == metadata[label].mode()[0]
    shuffled = shuffle(labels, metadata[subject], rng) if subject else rng.permutation(labels)
    data = pooled(counts, metadata.assign(label=shuffled), largest_parts(counts, options.top))
    table = effects_by(method, data, "~ label" + (f" + (1 | {subject})" if subject else ""), options)
    return None if table is None else (np.mean(table["fold_z"] ** 2), table["false_discovery"].min() <= 0.05)


def main(argv=None):
    parser = study_arguments(__doc__, 200)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--top", type=int, default=8)
    options, rows = parser.parse_args(argv), []
    for name in options.tables:
        for method in options.methods:
            job = partial(one_shuffle, method, name, *public_table(name), options)
            fitted = [
                each for each in map_jobs(job, range(options.samples), options.jobs) if each is not None
            ]
            squares, found = np.transpose(fitted)
            rms = np.sqrt(squares.mean())
            error = squares.std(ddof=1) / np.sqrt(len(squares)) / 2 / rms
            rows.append(
                [
                    name,
                    method,
                    f"{len(fitted)} of {options.samples}",
                    f"{rms:.2f} ({error:.2f})",
                    int(found.sum()),
                ]
            )
    print_table(["Table", "Method", "Fitted", "rms z (error)", "Shuffles with a discovery"], rows)


if __name__ == "__main__":
    main()
