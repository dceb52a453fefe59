"""Workers change no result, on threads, processes or a Dask cluster; and progress is discreet."""

import sys
from types import SimpleNamespace

import joblib
import numpy as np
import pytest

import didmatch as dm
from didmatch import _parallel
from didmatch._inference import influence
from tests.helpers import AIVW, CHAIN, CS, MATCH, TWFE, fit, numbers, quietly


@pytest.fixture
def everything(df, monkeypatch):
    monkeypatch.setattr(influence, "_BLOCK_ENTRIES", 1)

    def compute(**workers):
        fits = [
            dm.fit(f, df, bootstrap=200, seed=3, **workers)
            for f in (CS, AIVW.replace("x2", "z"), CHAIN)
        ]
        fits += [
            dm.fit(f, df, control="notyet", **workers)
            for f in (MATCH, f"{TWFE} | match(x1 + z, distance='propensity')")
        ]
        fits.append(
            fit(f"{TWFE} | cs(panel=FALSE)", df[df.unit < 12], inference="jackknife", **workers)
        )
        advice = quietly(dm.should_match, MATCH, df, bootstrap=60, **workers)
        return np.concatenate([*map(numbers, fits), advice.tidy().conf_low])

    return compute


def test_threads_and_processes(everything):
    alone = everything()
    np.testing.assert_allclose(everything(n_jobs=2), alone, rtol=1e-12)
    for backend in ("loky", "multiprocessing"):
        with joblib.parallel_config(backend=backend, n_jobs=2):
            np.testing.assert_allclose(everything(), alone, rtol=1e-12)


def test_a_dask_cluster(everything):
    from dask.distributed import Client, LocalCluster

    alone = everything()
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            np.testing.assert_allclose(everything(), alone, rtol=1e-12)
        assert cluster.scheduler.n_tasks > 10


@pytest.mark.parametrize(
    ("patience", "terminal", "shown"), [(-1, True, True), (-1, False, False), (1e9, True, False)]
)
def test_progress_shows_only_on_long_work_that_someone_watches(
    df, monkeypatch, capsys, patience, terminal, shown
):
    monkeypatch.setattr(_parallel, "PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    quietly(dm.should_match, MATCH, df, bootstrap=100)
    printed = capsys.readouterr()
    assert ("Bootstrap" in printed.err, bool(printed.err), printed.out) == (shown, shown, "")


@pytest.mark.parametrize(("earlier", "step", "shown"), [(0, 0.3, 0), (3, 0.3, 1), (3, 0.01, 0)])
def test_patience_runs_from_the_start_of_a_fit(monkeypatch, capsys, earlier, step, shown):
    clock = [1.0]
    monkeypatch.setattr(_parallel, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with _parallel.one_job():
        clock[0] += earlier
        for _ in _parallel.progress(range(3), "Steps", 3):
            clock[0] += step
    assert ("Steps" in capsys.readouterr().err) == shown
