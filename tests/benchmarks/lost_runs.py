"""Kill ``pymc-rppi compare`` at random moments, and fill its disk at random sizes.

python -m tests.benchmarks.lost_runs

Each short run is to replace an earlier result. Afterwards the folder must hold that result or the new one,
whole, and each latent posterior that had finished must be kept, or its loss named. A limit on the size of a
file stands for the full disk. The exit status is 1 if any run fails that.
"""

import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import pymc_rppi as rp
from pymc_rppi.reporting.atomic_write import Stage
from tests.benchmarks.study import arguments, print_table
from tests.support import ROOT

EARLIER = ROOT / "tests" / "reporting" / "saved_v3"
# The command, with a line on each latent posterior once it has been handed over to be kept.
COMMAND = """
import sys
from pymc_rppi.cli import compare_run, main
keep = compare_run.CompareRun._keep_if_there_is_room
def told(run, stage):
    keep(run, stage)
    print("finished", *run.results.posteriors, flush=True)
compare_run.CompareRun._keep_if_there_is_room = told
options = "--draws=30 --chains=2 --power=1 --beta-ref=0 --calibration=sandwich --cores=1 --seed=1"
sys.exit(main(["compare", "counts.csv", "--out=out", "--overwrite", *options.split()]))
"""


def one_run(seconds=None, number=None, size=None):
    """Its time, status and what the folder holds, the posteriors that are kept, and whether all is well."""
    with tempfile.TemporaryDirectory() as name:
        folder, pipes = Path(name), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        rp.example_data().select(top=2).to_frame().to_csv(folder / "counts.csv")
        shutil.copytree(EARLIER, folder / "out")
        limit = size and partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))
        began, variables = time.perf_counter(), os.environ | {"TMPDIR": name}
        with subprocess.Popen(
            [sys.executable, "-c", COMMAND], cwd=folder, env=variables, preexec_fn=limit, **pipes
        ) as process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(seconds)
            process.send_signal(number or 0)
            printed = " ".join(process.communicate()[0].split())
        took = time.perf_counter() - began
        with Stage(folder / "out", [], False):  # as the next run would
            pass
        results = {path.parent.name: rp.load(path.parent) for path in folder.glob("*/result.json")}
        earlier = (
            all(x.read_bytes() == (folder / "out" / x.name).read_bytes() for x in EARLIER.iterdir())
            if results["out"].formula
            else False
        )
        whole = earlier or len(results["out"].posteriors) == 4
        kept = {method for x in results.values() if not x.formula for method in x.posteriors}
        finished = {"latent", "robust_latent"} & set(
            " ".join(re.findall(r"finished((?: \w+)+)", printed)).split()
        )
        named = process.returncode == 1 and "Cannot write" in printed
        well = whole and (finished <= kept or named) and not list(folder.glob("out/.saving-*"))
        well &= "Traceback" not in printed or process.returncode == -signal.SIGINT  # still importing
        return took, process.returncode, "earlier" if earlier else "new", len(kept), well


if __name__ == "__main__":
    options = arguments(__doc__, samples=10).parse_args()
    rng, whole_time = np.random.default_rng(options.seed), min(one_run()[0] for _ in range(2))  # one compiles
    signals = np.resize([signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGHUP], options.samples)
    moments, sizes = rng.uniform(0, whole_time, options.samples), 10 ** rng.uniform(3, 6, options.samples)
    events = {f"signal {n} at {x:.1f} s": (x, int(n)) for x, n in zip(moments, signals, strict=True)}
    events |= {f"full at {size:,.0f} bytes": (None, None, int(size)) for size in sizes}
    rows = [[name, *one_run(*event)[1:]] for name, event in events.items()]
    print_table(["Event", "Status", "The folder holds", "Posteriors kept", "All is well"], rows)
    sys.exit(not all(row[-1] for row in rows))
