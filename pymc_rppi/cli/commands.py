"""The command line: ``pymc-rppi demo``, ``fit`` and ``compare``."""

import argparse
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import pymc_rppi as rp
from pymc_rppi.cli.input_options import add_input_arguments
from pymc_rppi.cli.output import Screen
from pymc_rppi.errors import SIGNALLED, interruptible
from pymc_rppi.estimators.arguments import PRIOR_CHOICES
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
        screen, received = Screen(), _interrupt_on_signals(stack)
        warnings.showwarning = screen.show_warning
        try:
            with interruptible():
                _run(args, screen)
        except rp.RPPIError as error:
            line = f"pymc-rppi: error: {error}"  # in a log it stays one line, to be searched for
            print(wrapped(line) if sys.stderr.isatty() else line, file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            screen.say("pymc-rppi: interrupted", sys.stderr)
            return 128 + next(iter(received), signal.SIGINT)
        except BrokenPipeError:
            sys.stdout = None  # or Python reports the pipe again as it exits
            return 141
    return 0


def _run(args: argparse.Namespace, screen: Screen) -> None:
    """A command loads only what it needs, and the demo speaks before that."""
    if args.name == "fit":
        from pymc_rppi.cli.fit_command import run_fit

        return run_fit(args, screen)
    if args.name == "demo":
        screen.say("These counts are simulated from the paper's model, with four outliers added.\n")
    from pymc_rppi.cli.compare_command import run_compare

    return run_compare(args, screen)


def _interrupt_on_signals(stack: ExitStack) -> list[int]:
    """A scheduler ends a job by SIGTERM, and a closed terminal by SIGHUP. Those that come are listed."""
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1 or number == signal.SIGINT:  # the others often come twice
            SIGNALLED.set()
            raise KeyboardInterrupt

    on_main = threading.current_thread() is threading.main_thread()
    for number in (x for x in signal.Signals if on_main and x.name in ("SIGINT", "SIGTERM", "SIGHUP")):
        if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):  # nohup ignores one
            stack.callback(signal.signal, number, signal.signal(number, interrupt))
    stack.callback(SIGNALLED.clear)
    return received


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
        chosen = "chosen by held-out score" * (name != "fit")
        add(
            "--beta-ref",
            type=_number_or_word,
            default=None if chosen else 0.0,
            metavar="VALUE",
            help=f"the reference's exponent: a number above -1, or free (default: {chosen or 0})",
        )
        add(
            "--power",
            type=float,
            default=None if chosen else 1.0,
            help=f"of the shares in the tilt: the paper's 1, or 0.5 for long tails (default: {chosen or 1})",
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
