"""``pymc-rppi compare`` and ``pymc-rppi demo``."""

import argparse
from pathlib import Path

from pymc_rppi.cli.input_options import read_input
from pymc_rppi.cli.output import Screen, arguments_in, new_folder
from pymc_rppi.comparison.input import check_input
from pymc_rppi.data import example_data
from pymc_rppi.density.parameters import generator
from pymc_rppi.reporting import terminal
from pymc_rppi.reporting.atomic_write import Stage
from pymc_rppi.reporting.file_names import file_names


def run_compare(args: argparse.Namespace, screen: Screen) -> None:
    """Everything that can be refused is checked first, before any sampler is loaded."""
    default = Path(f"rppi-{args.name}")
    out = args.out or (default if args.overwrite else new_folder(default))
    generator(args.seed)
    with Stage(out, file_names(out, args.formula is not None), args.overwrite) as stage:
        data = example_data() if args.name == "demo" else read_input(args)
        screen.introduce(data)
        arguments, design = check_input(
            data, arguments_in(args, data), args.formula, args.contrasts, args.prior
        )
        if design is not None:
            screen.say(terminal.wrapped(design.describe()))
        screen.say(
            "The input is sound. The fits take up to a few minutes, and the first run also compiles them."
        )
        from pymc_rppi.cli.compare_run import CompareRun
        from pymc_rppi.comparison.fitting import new_results

        results = new_results(data, design, arguments, args.seed, args.contrasts, args.prior)
        CompareRun(results, args, screen).run(stage)
