"""``pymc-rppi compare`` and ``pymc-rppi demo``."""

import argparse
import sys
from functools import partial
from itertools import count
from pathlib import Path

from pymc_rppi.cli.input_options import read_input
from pymc_rppi.cli.output import choices_in, introduce, save_elsewhere
from pymc_rppi.data import example_data
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.uncertainty.calibration import DEFAULT_CALIBRATION
from pymc_rppi.reporting import displays, fitting, storage, tables, terminal
from pymc_rppi.reporting.atomic_write import check_free
from pymc_rppi.reporting.draws import SENSITIVITY_THRESHOLD
from pymc_rppi.reporting.findings import findings
from pymc_rppi.reporting.parameters import without_interactions
from pymc_rppi.reporting.results import Results

_SIMULATED = (
    "These counts are simulated from the paper's model, with four outliers added. Nothing was measured."
)
_MOST_PARAMETERS = 45


def run_compare(args: argparse.Namespace) -> None:
    default = Path(f"rppi-{args.name}")
    out = args.out or (default if args.overwrite else _new_folder(default))
    check_free(out, storage.file_names(out, args.formula is not None), args.overwrite)
    if args.name == "demo":
        print(_SIMULATED, end="\n\n")
    data = example_data() if args.name == "demo" else read_input(args)
    introduce(data)
    results = fitting.prepare(
        data, choices_in(args, data), args.formula, args.seed, args.contrasts, args.prior
    )
    if results.design is not None:
        print(terminal.wrapped(results.design.describe()), flush=True)
    write = partial(
        storage.write, results, overwrite=args.overwrite, sensitivity_threshold=SENSITIVITY_THRESHOLD
    )
    try:
        _compute(results, args)
    except KeyboardInterrupt:
        _after_interrupt(results, out)
        raise
    try:
        written = write(out)
    except KeyboardInterrupt:
        _after_interrupt(results, out)
        raise
    except InputError as error:
        failure = save_elsewhere(error, partial(write, rescue=True))
        _print(results)
        raise failure from error
    _print(results)
    _print_files(out, written)


def _compute(results: Results, args: argparse.Namespace) -> None:
    calibration = DEFAULT_CALIBRATION if args.calibration is None else args.calibration
    settings = {name: getattr(args, name) for name in ("draws", "tune", "chains", "cores")}
    fitting.fit(results, calibration, not args.no_progress, settings)
    fitting.add_scores(results, progressbar=not args.no_progress)
    fitting.add_path(results)


def _after_interrupt(results: Results, out: Path) -> None:
    """Keep the finished posteriors apart, so that they replace no whole result and block no second run."""
    if not results.posteriors:
        return
    print("pymc-rppi: saving the fits that finished; interrupt again to discard them", file=sys.stderr)
    fitting.give_up(results)
    folder = _new_folder(out.parent / f"{out.name or 'rppi'}-interrupted")
    written = storage.write(results, folder, False, SENSITIVITY_THRESHOLD, rescue=True)
    _print(results)
    _print_files(folder, written)


def _new_folder(first: Path) -> Path:
    folders = (first.with_name(f"{first.name}-{k}") if k > 1 else first for k in count(1))
    return next(folder for folder in folders if not folder.exists())


def _print(results: Results) -> None:
    found = tables.available(results)
    found.pop("samples", None)
    abridged = len(found.get("summary", ())) > _MOST_PARAMETERS
    if abridged:
        found["summary"] = without_interactions(found["summary"], results.data.parts)
    shown = displays.of_tables(results, found)
    for display in shown["summary"]:
        print(f"\n{terminal.table(*display)}")
    if shown["summary"]:
        remarks = [f"A shift is the distance from the latent mean beside it, in {results.shift_unit}."]
        print(*remarks, *["The interactions are in summary.csv."] * abridged, sep="\n")
    for display in (*shown["diagnostics"], *shown["predictive"], *shown["effects"]):
        print(f"\n{terminal.table(*display)}")
    print(f"\nFindings\n{terminal.bullets(findings(results, SENSITIVITY_THRESHOLD), results.data.parts)}")


def _print_files(folder: Path, written: list[str]) -> None:
    print(f"\nWrote {len(written)} files to {folder}")
    if storage.REPORT in written:
        print(f"Open {folder / storage.REPORT}")
