"""A CSV by path against pandas.read_csv plus the fit: `python benchmarks/reading.py`.

Writes a panel to a temporary file, then reads and fits it each way in a fresh process, so that the
peak memory is that run's own. Times are processor seconds, without the imports.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import pyarrow as pa
from common import print_table
from pyarrow import csv

import didmatch as dm

FORMULA = "y ~ treat | unit + time | cs(x1 + x2)"
CHUNK = 20_000  # units
IDS = {
    "numbers": lambda unit: unit,
    "text": lambda unit: "firm " + unit.astype(str),
    "padded": lambda unit: unit.astype(str).str.zfill(9),
}


def write(path, megabytes, ids):
    with path.open("wb") as stream:
        start = 0
        while stream.tell() < megabytes * 1e6:
            df = dm.simulate.staggered(CHUNK, periods=10, cohorts=5, covariates=4, seed=start)
            table = pa.table(df.assign(unit=IDS[ids](df.unit + start)))
            csv.write_csv(table, stream, csv.WriteOptions(include_header=start == 0))
            start += CHUNK


def measure(path, by_path):
    dm.fit(FORMULA, dm.simulate.staggered(seed=1))  # loads what a fit imports on first use
    start = time.process_time()
    result = dm.fit(FORMULA, path if by_path else pd.read_csv(path))
    took, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return took, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, result.coef().iloc[0]


def compare(process, path, megabytes, ids):
    process.submit(write, path, megabytes, ids).result()
    ours, theirs = (process.submit(measure, path, by_path).result() for by_path in (True, False))
    assert abs(ours[2] - theirs[2]) < 1e-9, "the two ways disagree"
    both = [f"{a:.2f} / {b:.2f} ({a / b:.2f})" for a, b in zip(ours[:2], theirs[:2], strict=True)]
    return [ids, f"{path.stat().st_size / 1e6:,.0f}", *both]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=300)
    parser.add_argument("--ids", nargs="+", choices=IDS, default=list(IDS))
    given = parser.parse_args()
    fresh = {"mp_context": get_context("spawn"), "max_tasks_per_child": 1}
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, **fresh) as process:
        path = Path(folder, "panel.csv")
        rows = [compare(process, path, given.megabytes, ids) for ids in given.ids]
    header = ["Ids", "MB", "Seconds (ratio)", "Peak GB (ratio)"]
    print_table("A CSV by path / pandas.read_csv and the fit", header, rows)
