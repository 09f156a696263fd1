"""Look for effects that are known from the publications of public tables.

python -m tests.benchmarks.effects_known
"""

import pymc_rppi as rp
from tests.benchmarks.effects_methods import fit_by, largest_parts, pooled, public_table, study_arguments
from tests.benchmarks.study import attempt, print_table

# The formula, the term, and the sign expected for some parts.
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
}


def rows_for(name, method, options):
    formula, term, expected = KNOWN[name]
    counts, metadata = public_table(name)
    parts = list(dict.fromkeys([*largest_parts(counts, options.top), *expected]))
    fit = fit_by(method, pooled(counts, metadata, parts), formula, options)
    table = None if fit is None else attempt(rp.effects, fit).loc[term]
    checks = [
        f"{fit.attrs[key]:.2f}" if key in getattr(fit, "attrs", ()) else "-"
        for key in ("r_hat", "mean_shift")
    ]
    for part, sign in expected.items():
        start = [name, part, "rises" if sign > 0 else "falls", method]
        if table is None:
            yield [*start, "-", "-", "-", "-", "no fit", *checks]
            continue
        row = table.loc[part]
        found = row["log2_fold"] * sign > 0 and row["false_discovery"] <= 0.05
        figures = [
            f"{row[column]:.2f}"
            for column in ("log2_fold", "fold_z", "observed_log2_fold", "false_discovery")
        ]
        yield [*start, *figures, "yes" if found else "no", *checks]


def main(argv=None):
    parser = study_arguments(__doc__, 1)
    parser.add_argument("--tables", nargs="+", choices=KNOWN, default=list(KNOWN))
    parser.add_argument("--top", type=int, default=8, help="the expected parts are added to these")
    options = parser.parse_args(argv)
    rows = [
        row
        for name in options.tables
        for method in options.methods
        for row in rows_for(name, method, options)
    ]
    print_table(
        [
            "Table",
            "Part",
            "Expected",
            "Method",
            "log2 fold",
            "z",
            "Observed",
            "False discovery",
            "Found",
            "R-hat",
            "Mean shift",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
