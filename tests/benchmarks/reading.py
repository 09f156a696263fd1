"""Time and memory of read_table against pandas.read_csv, on simulated tables.

    python -m tests.benchmarks.reading [NAME ...]

Each reading has a process of its own. Time is processor time, and memory is the rise of the process's peak.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# Samples, parts, and how they are written.
TABLES = {
    "small": (300, 3000, "counts"),
    "square": (3000, 3000, "counts"),
    "large": (10000, 3000, "counts"),
    "turned": (3000, 3000, "QIIME"),
    "shares": (1000, 3000, "shares"),
    "tall": (500_000, 10, "counts"),
}
MEASURE = """
import json, re, sys, time
import pandas as pd
from pymc_rppi import read_table

def peak():
    with open("/proc/self/status") as status:
        return int(re.search(r"VmHWM:\\s*(\\d+)", status.read())[1]) / 1e3

reader, path, separator = sys.argv[1:]
memory, start = peak(), time.process_time()
table = read_table(path) if reader == "read_table" else pd.read_csv(path, sep=separator, index_col=0)
print(json.dumps([time.process_time() - start, peak() - memory]))
"""


def write(path, samples, parts, form):
    """Write a table, and return its separator."""
    counts = np.random.default_rng(0).negative_binomial(1, 0.04, (samples, parts))
    index = pd.Index([f"S{i}" for i in range(samples)], name="sample")
    frame = pd.DataFrame(counts, index, [f"taxon{i}" for i in range(parts)])
    if form == "shares":
        frame = frame.div(frame.sum(axis=1), axis=0)
    if form == "QIIME":
        frame = frame.T.rename_axis("#OTU ID").assign(taxonomy="k__Bacteria; p__Firmicutes; c__Bacilli")
    separator = "\t" if form == "QIIME" else ","
    frame.to_csv(path, sep=separator)
    return separator


def measure(reader, path, separator, runs=5):
    """The least seconds and megabytes of some runs."""
    command = [sys.executable, "-c", MEASURE, reader, str(path), separator]
    return np.min([json.loads(subprocess.check_output(command)) for _ in range(runs)], axis=0)


def main(names):
    print("| Table | File | `read_table` | `pandas.read_csv` | Ratios |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        for name in names:
            separator = write(path, *TABLES[name])
            ours, theirs = (measure(reader, path, separator) for reader in ("read_table", "pandas"))
            cells = [
                "{:,} x {:,}, {}".format(*TABLES[name]),
                f"{path.stat().st_size / 1e6:.0f} MB",
                *("{:.2f} s, {:.0f} MB".format(*figures) for figures in (ours, theirs)),
                "{:.1f}, {:.1f}".format(*ours / theirs),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(TABLES))
