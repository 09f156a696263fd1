"""The command line: ``pymc-rppi demo``, ``fit`` and ``compare``."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import pymc_rppi as rp
from pymc_rppi.cli.fit_command import run_fit
from pymc_rppi.cli.input_options import add_input_arguments
from pymc_rppi.cli.output import Screen
from pymc_rppi.errors import interruptible
from pymc_rppi.estimators.arguments import PRIOR_CHOICES, UNSET_BETA_REF
from pymc_rppi.formula.contrasts import KINDS
from pymc_rppi.reporting.terminal import wrapped


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot encode must not end the run
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(50_000)  # or a twentieth of a short run goes on looking for garbage among imports
        warnings.simplefilter("default", rp.RPPIWarning)
        screen = Screen()
        warnings.showwarning = screen.show_warning
        try:
            with interruptible():
                _run(args, screen)
        except rp.RPPIError as error:
            line = f"pymc-rppi: error: {error}"  # in a log it stays one line, to be searched for
            print(wrapped(line) if sys.stderr.isatty() else line, file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("pymc-rppi: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:
            sys.stdout = None  # or Python reports the pipe again as it exits
            return 141
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pymc-rppi", description=rp.__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {rp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, text in (
        ("demo", "run compare on simulated counts"),
        ("fit", "estimate by plain and robust score matching, without MCMC"),
        ("compare", "sample the score-matching and multinomial-latent posteriors, side by side"),
    ):
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.set_defaults(name=name, formula=None, contrasts="baseline")
        if name != "demo":
            add_input_arguments(command)
        add = command.add_argument_group("fitting").add_argument
        add(
            "--c",
            type=_number_or_word,
            default="auto",
            help="robustness constant; 0 is unweighted (default: auto)",
        )
        add(
            "--concentrated",
            nargs="+",
            default=["auto"],
            metavar="PART",
            help="parts concentrated near zero: names, K for the first K, or auto",
        )
        add(
            "--weighting",
            default="auto",
            choices=["auto", "windham", "fixed"],
            help="robust weights; auto takes the paper's (windham) where they work (default: auto)",
        )
        add(
            "--beta-ref",
            type=_number_or_word,
            default=UNSET_BETA_REF,
            metavar="VALUE",
            help="the reference's exponent: a number above -1, or free (default: 0, or free if "
            "the covariates move it)",
        )
        add(
            "--power",
            type=float,
            default=1.0,
            help="of the shares in the tilt: 1 as in the paper, or 0.5 for longer tails (default: 1)",
        )
        if name != "demo":
            add(
                "--formula", metavar="TEXT", help='covariates among the metadata, such as "~ diagnosis + age"'
            )
            add(
                "--contrasts",
                default="baseline",
                choices=KINDS,
                help="compare each level with the baseline, or every pair of levels (default: baseline)",
            )
        add("--seed", type=int, help="makes the run repeatable")
        if name == "fit":
            add("--bootstrap", type=int, metavar="N", help="add standard errors from N parametric replicates")
        else:
            add(
                "--prior",
                default="auto",
                choices=PRIOR_CHOICES,
                help="of the latent fits (default: auto, which is normal for a few common parts)",
            )
            add("--calibration", type=_number_or_word, help="bootstrap, sandwich, lyddon or a learning rate")
            for option, default in {
                "draws": "until converged",
                "tune": "by the fit",
                "chains": 4,
                "cores": "all",
            }.items():
                add(f"--{option}", type=int, metavar="N", help=f"as for pm.sample (default: {default})")
        add = command.add_argument_group("output").add_argument
        where = "by default nothing is written" if name == "fit" else f"default: a new folder, rppi-{name}"
        add("--out", type=Path, metavar="FOLDER", help=f"where to write the results ({where})")
        add("--overwrite", action="store_true", help="replace results that are already there")
        if name != "fit":
            add("--full", action="store_true", help="print every table and finding, not just the answer")
        add("--no-progress", action="store_true", help="show no progress bars")
    return parser


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _run(args: argparse.Namespace, screen: Screen) -> None:
    if args.name == "fit":
        return run_fit(args, screen)
    from pymc_rppi.cli.compare_command import run_compare  # it loads the samplers, which fit does without

    return run_compare(args, screen)
