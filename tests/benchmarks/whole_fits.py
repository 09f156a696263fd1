"""The time of whole analyses: ``python -m tests.benchmarks.whole_fits [NAME ...] [--baseline CHECKOUT]``.

Each runs with its defaults in a new process, on a warm compile cache. A checkout of another version is timed
in the same run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.comparison.methods import METHODS
from tests.benchmarks.latent_sizes import TABLES, table
from tests.benchmarks.study import print_table
from tests.support import ROOT, SHARED_DATA

FIT = """
import json, pathlib, sys
import pandas as pd
import pymc_rppi as rp
counts, metadata, formula = pd.read_pickle(sys.argv[1])
data = rp.Compositions(counts, metadata=metadata, parts=list(counts))
tree = rp.sample_latent(data, formula=formula, random_seed=int(sys.argv[2]), progressbar=False)
pathlib.Path("attrs.json").write_text(json.dumps(tree.attrs))
"""


def top_8(name):
    return ["compare", SHARED_DATA / "tables" / f"{name}_counts.csv", "--top", 8]


COMMANDS = {"demo": ["demo"]} | {f"compare-{name}": top_8(name) for name in ("oaks", "soils88", "gevers")}


def timed(arguments, source, folder, **variables):
    """The processor time, the wall time and the memory."""
    variables = os.environ | {"PYTHONPATH": str(source)} | variables
    began, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=folder, env=variables, **quiet
    ) as process:
        used = os.wait4(process.pid, 0)[2]
    seconds = used.ru_utime + used.ru_stime, time.perf_counter() - began
    return [*(f"{value:.0f} s" for value in seconds), f"{used.ru_maxrss / 2**20:.1f} GB"]


def one_run(name, source, seed, *options, **variables):
    """The figures of `timed`, and the worst of each check over the posteriors."""
    with tempfile.TemporaryDirectory() as folder:
        run, folder = partial(timed, source=source, folder=folder, **variables), Path(folder)
        if name in COMMANDS:
            figures = run(["-m", "pymc_rppi", *COMMANDS[name], "--seed", seed, "--no-progress", *options])
            files = [next(folder.glob(f"*/{method}.nc")) for method in METHODS]
            found = [xr.load_datatree(path, engine="h5netcdf").attrs for path in files]
        else:
            data, formula = table(name)
            pd.to_pickle(
                (data.to_frame(), data.metadata if formula else None, formula), folder / "data.pickle"
            )
            figures = run(["-c", FIT, "data.pickle", seed])
            found = [json.loads((folder / "attrs.json").read_text())]
    print(found[-1].get("history", ""), file=sys.stderr)
    checks = pd.DataFrame(found)
    health = [f"{checks['r_hat'].max():.3f}", round(checks["ess_bulk"].min()), checks["divergences"].sum()]
    return [*figures, *health, *(f"{checks[name].max():.2f}" for name in ("mean_shift", "width_error"))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join([*COMMANDS, *TABLES])}; by default all")
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    for version, source in (("baseline", options.baseline), (rp.__version__, ROOT)):
        if source is not None:
            one_run("demo", source.resolve(), 1, "--draws", 20)
            for name in options.names or [*COMMANDS, *TABLES]:
                rows.append([name, version, *one_run(name, source.resolve(), options.seed)])
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Work", "Version", "Processor", "Wall", "Memory", "R-hat", "Bulk ESS", "Divergences"]
    print_table([*header, "mean_shift", "width_error"], sorted(rows, key=lambda row: row[0]))
