"""``pymc-rppi fit``: the point estimates alone, without loading a sampler."""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

from pymc_rppi.cli.input_options import read_input
from pymc_rppi.cli.output import Screen, choices_in, save_elsewhere
from pymc_rppi.data.short_labels import shorten
from pymc_rppi.density.parameters import generator
from pymc_rppi.density.weights import effective_size
from pymc_rppi.errors import ConvergenceError, InputError, name_some
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.arguments import fittable, whole_number
from pymc_rppi.formula.contrasts import check_contrasts
from pymc_rppi.formula.design import design_for
from pymc_rppi.io import write_csv
from pymc_rppi.limits import LINEAR_PARTS
from pymc_rppi.reporting import terminal
from pymc_rppi.reporting.atomic_write import check_free, writing
from pymc_rppi.reporting.effects import effects
from pymc_rppi.reporting.failures import Log
from pymc_rppi.reporting.methods import ESTIMATORS, METHODS
from pymc_rppi.reporting.parameters import as_vector, parameter_names, without_interactions
from pymc_rppi.reporting.text import as_text, effect_text

_FILES, _COEFFICIENTS = ["estimates.csv", "weights.csv", "roots.csv"], "coefficients.csv"
_MOST_ROWS = 250
Tables = dict[str, pd.DataFrame]


def run_fit(args: argparse.Namespace, screen: Screen) -> None:
    names = _FILES + [_COEFFICIENTS] * (args.formula is not None)
    if args.out:
        check_free(args.out, names, args.overwrite)
    generator(args.seed)
    if args.bootstrap is not None:
        whole_number(args.bootstrap, "--bootstrap", 2, 10**6)
    data = read_input(args)
    screen.introduce(data)
    choices = choices_in(args, data).checked(fittable(data, LINEAR_PARTS))
    if (design := design_for(data, args.formula)) is not None:
        print(terminal.wrapped(design.describe()))
    check_contrasts(design, args.contrasts)
    log, fits, summaries, coefficients = Log(), {}, {}, {}
    for method in (name for name in ESTIMATORS if args.c != 0 or not METHODS[name].robust):
        if (
            fit := log.attempt(f"{method} estimate", partial(choices.estimate, method, data, design))
        ) is None:
            continue
        fits[method], summaries[method] = fit, _summarise(method, fit, log)
        if design is not None:
            table = log.attempt(f"{method} table of effects", partial(effects, fit, contrasts=args.contrasts))
            if table is not None:
                coefficients[method] = table
                _print_effects(fit, table)
    if not fits:
        raise ConvergenceError(f"No method could fit these data. {next(iter(log.missing.values()))}")
    for method, fit in fits.items() if args.bootstrap is not None else ():
        se = log.attempt(f"{method} bootstrap", partial(_bootstrap, method, fit, args))
        if se is not None:
            summaries[method]["bootstrap_se"] = se
    files = _tables(fits, summaries, coefficients, log) if args.out else {}
    write = partial(_write, files, names, args.overwrite, log)
    try:
        written = write(args.out) if args.out else []
    except InputError as error:
        raise save_elsewhere(error, write) from error
    if log.missing:
        print(f"\n{terminal.bullets(log.losses(), data.parts)}")
    if written:
        print(f"\nWrote {', '.join(written)} to {args.out}")


def _summarise(method: str, fit: Estimate, log: Log) -> pd.DataFrame:
    """Print a fit, and return its table. Without standard errors, the estimates are still kept."""
    lines = [f"{method}: {METHODS[method].title}"]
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


def _print_effects(fit: Estimate, table: pd.DataFrame) -> None:
    for term, rows in table.groupby(level="term", sort=False):
        cells = effect_text(rows).droplevel("term").rename(index=lambda name: shorten(name, fit.parts))
        print(f"\n{terminal.table(f'Effect of {term}', cells)}")


def _tables(fits: dict[str, Estimate], summaries: Tables, coefficients: Tables, log: Log) -> Tables:
    last = list(fits.values())[-1]
    weights = {method: fit.weights for method, fit in fits.items()}
    files = {
        "estimates.csv": pd.concat(
            [table.add_prefix(f"{name}_") for name, table in summaries.items()], axis=1
        ),
        "weights.csv": pd.DataFrame(weights, pd.Index(last.data.samples, name="sample")),
        "roots.csv": log.attempt("table of roots", lambda: last.roots),
        _COEFFICIENTS: pd.concat(coefficients, names=["method"]) if coefficients else None,
    }
    return {name: table for name, table in files.items() if table is not None}


def _write(files: Tables, names: list[str], overwrite: bool, log: Log, folder: Path) -> list[str]:
    with writing(folder, names, overwrite) as stage:
        return [
            name
            for name, table in files.items()
            if log.attempt_file(stage / name, partial(write_csv, table.reset_index(), index=False))
        ]
