"""100 million rows from Parquet: `python benchmarks/large.py [--rows N]`.

Writes the speed benchmark's workload to a temporary file (about 2 GB), then fits it with each
design in a fresh process, so that the peak memory is that fit's own.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pyarrow as pa
from common import print_table
from pyarrow import parquet
from speed import JOBS, analyse

import didmatch as dm

CHUNK = 200_000  # units


def write(path, units):
    def table(start):
        size = min(CHUNK, units - start)
        df = dm.simulate.staggered(size, periods=10, cohorts=5, covariates=4, seed=start)
        return pa.table(df.assign(unit=df.unit + start))

    with parquet.ParquetWriter(path, table(0).schema) as writer:
        for start in range(0, units, CHUNK):
            writer.write_table(table(start))


def measure(job, path):
    start = time.perf_counter()
    result = analyse(JOBS[job], path)
    took, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    estimate = f"{result.coef().iloc[0]:.4f} ({result.se().iloc[0]:.4f})"
    return [job, f"{result.nobs:,}", f"{took:.0f}", f"{gigabytes:.1f}", estimate]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    fresh = {"mp_context": get_context("spawn"), "max_tasks_per_child": 1}
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, **fresh) as process:
        path = Path(folder, "panel.parquet")
        process.submit(write, path, parser.parse_args().rows // 10).result()
        rows = [process.submit(measure, job, path).result() for job in ("`cs`", "`match`")]
    print_table("From Parquet", ["Job", "Rows", "Seconds", "Peak GB", "Estimate (s.e.)"], rows)
