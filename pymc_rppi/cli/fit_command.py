"""``pymc-rppi fit``: the point estimates alone, without loading a sampler."""

import argparse
from contextlib import nullcontext
from functools import partial

import pandas as pd

from pymc_rppi.answers.effects import effects
from pymc_rppi.answers.parameters import as_vector, parameter_names, without_interactions
from pymc_rppi.cli.input_options import read_input
from pymc_rppi.cli.output import Screen, arguments_in, save_elsewhere
from pymc_rppi.comparison.failures import Log
from pymc_rppi.comparison.methods import ESTIMATORS, ROBUST
from pymc_rppi.data.labels import name_some, shorten
from pymc_rppi.density.parameters import generator
from pymc_rppi.density.weights import effective_size
from pymc_rppi.errors import ConvergenceError, InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.arguments import fittable, whole_number
from pymc_rppi.formula.contrasts import check_contrasts
from pymc_rppi.formula.design import design_for
from pymc_rppi.io import write_csv
from pymc_rppi.limits import LINEAR_PARTS
from pymc_rppi.reporting import terminal
from pymc_rppi.reporting.atomic_write import Stage
from pymc_rppi.reporting.text import as_text, fold_text
from pymc_rppi.sampling.titles import TITLES

_FILES, _COEFFICIENTS = ["estimates.csv", "weights.csv", "roots.csv"], "coefficients.csv"
_MOST_ROWS, _MOST_PARTS = 250, 25
Tables = dict[str, pd.DataFrame]


def run_fit(args: argparse.Namespace, screen: Screen) -> None:
    names = _FILES + [_COEFFICIENTS] * (args.formula is not None)
    with Stage(args.out, names, args.overwrite) if args.out else nullcontext() as stage:
        log = Log()
        write = partial(_write, _fit(args, screen, log), log)
        try:
            written = write(stage) if stage else []
        except InputError as error:
            raise save_elsewhere(error, names, write) from error
    if log.missing:
        print(f"\n{terminal.bullets(log.losses(), screen.parts)}")
    if written:
        print(f"\nWrote {', '.join(written)} to {args.out}")


def _fit(args: argparse.Namespace, screen: Screen, log: Log) -> Tables:
    """Print the folds and the estimates, and return the tables by the names of their files."""
    generator(args.seed)
    if args.bootstrap is not None:
        whole_number(args.bootstrap, "--bootstrap", 2, 10**6)
    data = read_input(args)
    screen.introduce(data)
    design, fits, summaries, coefficients = design_for(data, args.formula), {}, {}, {}
    check_contrasts(design, args.contrasts)
    # The folds take any table, so with a formula one that the estimators refuse is no error.
    arguments = arguments_in(args, data).checked(data if design else fittable(data, LINEAR_PARTS))
    if design is not None:
        print(terminal.wrapped(design.describe()))
        coefficients["no_fit"] = effects(data, formula=design, robust=args.c != 0, contrasts=args.contrasts)
        _print_folds(coefficients["no_fit"], data.parts)
    for method in (name for name in ESTIMATORS if args.c != 0 or name not in ROBUST):
        if fit := log.attempt(f"{method} estimate", partial(arguments.estimate, method, data, design)):
            fits[method], summaries[method] = fit, _summarise(method, fit, log)
            table = partial(effects, fit, contrasts=args.contrasts)
            if (
                design
                and args.out
                and (found := log.attempt(f"{method} table of effects", table)) is not None
            ):
                coefficients[method] = found
                if found.attrs["robust"] == (args.c != 0):
                    coefficients.pop("no_fit", None)
    if not fits and design is None:
        raise ConvergenceError(f"No method could fit these data. {next(iter(log.missing.values()))}")
    for method, fit in fits.items() if args.bootstrap is not None else ():
        se = log.attempt(f"{method} bootstrap", partial(_bootstrap, method, fit, args))
        if se is not None:
            summaries[method]["bootstrap_se"] = se
    files = {_COEFFICIENTS: pd.concat(coefficients, names=["method"])} if coefficients else {}
    return files | (_tables(fits, summaries, log) if fits and args.out else {})


def _summarise(method: str, fit: Estimate, log: Log) -> pd.DataFrame:
    """Print a fit, and return its table. Without standard errors, the estimates are still kept."""
    lines = [f"{method}: {TITLES[method]}"]
    if fit.weighting != "none":
        how = f"c = {fit.c:g} on {name_some(fit.concentrated)}."
        lines.append(f"Fixed weights. {fit.weighting_reason}" if fit.weighting == "fixed" else how)
        dropped = name_some(fit.outliers) or "no sample"
        lines.append(f"Effective sample size {effective_size(fit.weights):.1f}; drops {dropped}")
    table = log.attempt(f"{method} table of standard errors", fit.summary)
    table = _bare(fit) if table is None else table
    shown = table.drop(columns="fault", errors="ignore")
    if "identified" in shown and shown["identified"].all():
        shown = shown.drop(columns="identified")
    _print_table("\n".join(lines), shown, fit)
    remarks = [f"Note: {note}" for note in fit.notes]
    if fault := log.attempt(f"{method} check of admissibility", lambda: fit.fault):
        remarks.insert(0, f"Not admissible: {fault}.")
    for remark in remarks:
        print(terminal.wrapped(shorten(remark, fit.parts)))
    return table


def _bare(fit: Estimate) -> pd.DataFrame:
    names = parameter_names(fit.parts, free_reference=True)
    return pd.DataFrame({"estimate": as_vector(fit.A, fit.beta, fit.beta_ref)}, names)


def _bootstrap(method: str, fit: Estimate, args: argparse.Namespace) -> pd.Series:
    found = fit.bootstrap(args.bootstrap, random_seed=args.seed, progressbar=not args.no_progress)
    title = f"{method}: bootstrap, {len(found.draws)} replicates ({found.failed} more failed)"
    _print_table(title, found.summary(), fit)
    return found.se


def _print_table(title: str, table: pd.DataFrame, fit: Estimate) -> None:
    if len(table) > _MOST_ROWS:
        table = without_interactions(table, fit.parts)
        title += "\nThe interactions are left out here; --out writes them."
    cells = as_text(table, digits=4).rename(columns=lambda name: name.replace("_", " "))
    cells = cells.rename(index=lambda name: shorten(name, fit.parts))
    print(f"\n{terminal.table(shorten(title, fit.parts), cells)}", flush=True)


def _print_folds(table: pd.DataFrame, parts: tuple[str, ...]) -> None:
    for term, rows in table.groupby(level="term", sort=False):
        kind = "Robust" if table.attrs["robust"] else "Plain"
        title = f"{kind} folds of {term}, relative to {name_some(parts[-1:])}"
        if len(rows) > _MOST_PARTS:
            title += f": the {_MOST_PARTS} clearest of {len(rows)}; --out writes all"
            rows = rows.nsmallest(_MOST_PARTS, "p_value")
        cells = fold_text(rows).droplevel("term").rename(index=lambda name: shorten(name, parts))
        print(f"\n{terminal.table(title, cells)}", flush=True)


def _tables(fits: dict[str, Estimate], summaries: Tables, log: Log) -> Tables:
    last = list(fits.values())[-1]
    weights = {method: fit.weights for method, fit in fits.items()}
    files = {
        "estimates.csv": pd.concat(
            [table.add_prefix(f"{name}_") for name, table in summaries.items()], axis=1
        ),
        "weights.csv": pd.DataFrame(weights, pd.Index(last.data.samples, name="sample")),
        "roots.csv": log.attempt("table of roots", lambda: last.roots),
    }
    return {name: table for name, table in files.items() if table is not None}


def _write(files: Tables, log: Log, stage: Stage) -> list[str]:
    with stage.writing() as folder:
        return [
            name
            for name, table in files.items()
            if log.attempt_file(folder / name, partial(write_csv, table.reset_index(), index=False))
        ]
