"""``pymc-rppi compare`` and ``pymc-rppi demo``."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

from pymc_rppi.cli.input_options import read_input
from pymc_rppi.cli.output import Screen, choices_in, save_elsewhere
from pymc_rppi.data import example_data
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.uncertainty.calibration import DEFAULT_CALIBRATION
from pymc_rppi.reporting import displays, fitting, storage, tables, terminal
from pymc_rppi.reporting.answer import answer, within
from pymc_rppi.reporting.atomic_write import check_free
from pymc_rppi.reporting.draws import SENSITIVITY_THRESHOLD
from pymc_rppi.reporting.findings import by_topic, findings, other_warnings
from pymc_rppi.reporting.results import Results

_SIMULATED = (
    "These counts are simulated from the paper's model, with four outliers added. Nothing was measured."
)
_MOST_LINES, _FEWEST_LINES, _CLOSING_LINES = 60, 25, 3  # in all; of the answer; on the files


def run_compare(args: argparse.Namespace, screen: Screen) -> None:
    default = Path(f"rppi-{args.name}")
    out = args.out or (default if args.overwrite else _new_folder(default))
    check_free(out, storage.file_names(out, args.formula is not None), args.overwrite)
    if args.name == "demo":
        screen.say(f"{_SIMULATED}\n")
    data = example_data() if args.name == "demo" else read_input(args)
    screen.introduce(data)
    results = fitting.prepare(
        data, choices_in(args, data), args.formula, args.seed, args.contrasts, args.prior
    )
    if results.design is not None:
        screen.say(terminal.wrapped(results.design.describe()))
    screen.holds_back = lambda: bool(results.posteriors)  # from then on, a warning is part of the answer
    show = partial(_print_all if args.full else _print_answer, results, screen)
    write = partial(
        storage.write, results, overwrite=args.overwrite, sensitivity_threshold=SENSITIVITY_THRESHOLD
    )
    try:
        _compute(results, args)
    except KeyboardInterrupt:
        _after_interrupt(results, out, show)
        raise
    try:
        written = write(out)
    except KeyboardInterrupt:
        _after_interrupt(results, out, show)
        raise
    except InputError as error:
        failure = save_elsewhere(error, partial(write, rescue=True))
        show()
        raise failure from error
    show()
    _print_files(out, written)


def _compute(results: Results, args: argparse.Namespace) -> None:
    calibration = DEFAULT_CALIBRATION if args.calibration is None else args.calibration
    settings = {name: getattr(args, name) for name in ("draws", "tune", "chains", "cores")}
    fitting.fit(results, calibration, not args.no_progress, settings)
    fitting.add_scores(results, progressbar=not args.no_progress)
    fitting.add_path(results)


def _after_interrupt(results: Results, out: Path, show: Callable[[], None]) -> None:
    """Keep the finished posteriors apart, so that they replace no whole result and block no second run."""
    if not results.posteriors:
        return
    print("pymc-rppi: saving the fits that finished; interrupt again to discard them", file=sys.stderr)
    fitting.give_up(results)
    folder = _new_folder(out.parent / f"{out.name or 'rppi'}-interrupted")
    written = storage.write(results, folder, False, SENSITIVITY_THRESHOLD, rescue=True)
    show()
    _print_files(folder, written)


def _new_folder(first: Path) -> Path:
    folders = (first.with_name(f"{first.name}-{k}") if k > 1 else first for k in count(1))
    return next(folder for folder in folders if not folder.exists())


def _print_answer(results: Results, screen: Screen) -> None:
    sections = answer(results, by_topic(results, SENSITIVITY_THRESHOLD), screen.told)
    print(
        within(max(_MOST_LINES - _CLOSING_LINES - screen.lines, _FEWEST_LINES), sections, results.data.parts)
    )


def _print_all(results: Results, screen: Screen) -> None:
    for name, shown in displays.of_tables(results, tables.available(results)).items():
        for display in shown:
            print(f"\n{terminal.table(*display)}")
        if name == "summary" and shown:
            print(f"A shift is the distance from the latent mean beside it, in {results.shift_unit}.")
    topics = by_topic(results, SENSITIVITY_THRESHOLD)
    sentences = dict.fromkeys([*findings(results, topics), *other_warnings(results, topics)])
    untold = [sentence for sentence in sentences if sentence not in screen.told]
    print(f"\nFindings\n{terminal.bullets(untold, results.data.parts)}")


def _print_files(folder: Path, written: list[str]) -> None:
    print(f"\nWrote {len(written)} files to {folder}")
    if storage.REPORT in written:
        print(f"Open {folder / storage.REPORT}")
