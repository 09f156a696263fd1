"""The long part of ``pymc-rppi compare``: fitting, saving and printing, so that no finished fit is lost."""

import argparse
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from pymc_rppi.answers.draws import SENSITIVITY_THRESHOLD
from pymc_rppi.cli.output import Screen, new_folder, save_elsewhere
from pymc_rppi.comparison import fitting, tables
from pymc_rppi.comparison.results import Results
from pymc_rppi.errors import InputError, interruptible, quietly
from pymc_rppi.estimators.uncertainty.calibration import DEFAULT_CALIBRATION
from pymc_rppi.parallel import progress
from pymc_rppi.reporting import displays, storage, terminal
from pymc_rppi.reporting.atomic_write import Stage
from pymc_rppi.reporting.file_names import REPORT, file_names
from pymc_rppi.reporting.findings import findings

_MOST_LINES, _FEWEST_LINES, _CLOSING_LINES = 60, 30, 3  # in all; of the answer; on the files


class CompareRun:
    """Each latent posterior goes at once to a spare folder, which is removed when all is saved.

    So even a run that is killed outright keeps it, and it replaces no whole result.
    """

    def __init__(self, results: Results, args: argparse.Namespace, screen: Screen) -> None:
        self.results, self.args, self.screen = results, args, screen
        self.spare: Path | None = None
        self.encoded: dict[str, bytes] = {}

    def run(self, stage: Stage) -> None:
        args, results, shown = self.args, self.results, not self.args.no_progress
        self.screen.holds_back = lambda: bool(results.posteriors)  # from then on, a warning is a finding
        calibration = DEFAULT_CALIBRATION if args.calibration is None else args.calibration
        settings = {name: getattr(args, name) for name in ("draws", "tune", "chains", "cores")}
        try:
            with interruptible():
                fitting.fit(
                    results, calibration, shown, settings, partial(self._keep_if_there_is_room, stage)
                )
                fitting.add_scores(results, progressbar=shown)
                fitting.add_path(results)
                self._save(stage)
        except KeyboardInterrupt:
            if results.posteriors:
                self._after_interrupt(stage)
            raise

    def _save(self, stage: Stage) -> None:
        write = partial(
            storage.write, self.results, sensitivity_threshold=SENSITIVITY_THRESHOLD, encoded=self.encoded
        )
        try:
            with progress("Writing the report", None, not self.args.no_progress):
                written = write(stage)
        except InputError as error:
            failure = save_elsewhere(error, stage.names, partial(write, rescue=True))
            self._print_findings()
            kept = f" What had finished earlier is in {self.spare}." if self.spare else ""
            raise InputError(f"{failure}{kept}") from error
        if self.spare:
            for name in stage.names:
                (self.spare / name).unlink(missing_ok=True)
            with suppress(OSError):
                self.spare.rmdir()
        self._print_findings()
        print(f"\nWrote {len(written)} files to {stage.folder}")
        if REPORT in written:
            print(f"Open {stage.folder / REPORT}")

    def _keep(self, out: Path) -> None:
        folder = self.spare or new_folder(out.parent / f"{out.name or 'rppi'}-interrupted")
        with Stage(folder, file_names(folder, False), overwrite=True) as spare, quietly():
            storage.write(self.results, spare, None, encoded=self.encoded)
        self.spare = folder

    def _keep_if_there_is_room(self, stage: Stage) -> None:
        with suppress(InputError):
            self._keep(stage.folder)

    def _after_interrupt(self, stage: Stage) -> None:
        try:
            self._keep(stage.folder)
            where = f"The finished fits are in {self.spare}. rp.load(...).save(...) makes their report."
        except InputError as error:
            write = partial(
                storage.write, self.results, sensitivity_threshold=None, rescue=True, encoded=self.encoded
            )
            where = str(save_elsewhere(error, stage.names, write))
        self.screen.say(terminal.wrapped(f"pymc-rppi: {where}"), sys.stderr)
        with suppress(OSError):  # the terminal may be gone
            self._print_findings()

    def _print_findings(self) -> None:
        results, parts = self.results, self.results.data.parts
        if self.args.full:
            for shown in displays.of_tables(results, tables.available(results)).values():
                print(*(f"\n{terminal.table(*display)}\n" for display in shown), sep="", end="")
        untold = [x for x in findings(results, SENSITIVITY_THRESHOLD) if x.line not in self.screen.told]
        if self.args.full:
            print(f"\nFindings\n{terminal.bullets((finding.text for finding in untold), parts)}")
        else:
            lines = max(_MOST_LINES - _CLOSING_LINES - self.screen.lines, _FEWEST_LINES)
            print(terminal.short_answer(untold, lines, parts))
