"""Independent tasks through joblib, and progress on work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

PATIENCE = 2.0  # seconds before a progress bar appears
_BRIEF = 0.1  # of those: a step that is quicker never gets a bar

_started: ContextVar[float | None] = ContextVar("started", default=None)


def run(
    task: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int | None, label: str
) -> Iterator[_Result]:
    """`task` on each item, in order. Tasks are pure, so the workers cannot change the results.

    Without `n_jobs`, an enclosing `joblib.parallel_config` decides.
    """
    results: Iterable[_Result] = map(task, items)
    if len(items) > 1 and (n_jobs not in (None, 1) or "joblib" in sys.modules):
        import joblib

        workers = joblib.Parallel(n_jobs, prefer="threads")
        if (width := joblib.effective_n_jobs(workers.n_jobs)) > 1:
            results = _in_waves(workers, joblib.delayed(task), items, 4 * width)
    return progress(results, label, len(items))


def _in_waves(workers: Any, task: Any, items: Sequence[Any], size: int) -> Iterator[Any]:
    """A few tasks at a time, since not every backend can hand results back as they come."""
    with workers:
        for start in range(0, len(items), size):
            yield from workers(task(item) for item in items[start : start + size])


@contextmanager
def one_job() -> Iterator[None]:
    """Patience runs from here, so that work of many short steps shows its progress too."""
    token = _started.set(time.monotonic())
    try:
        yield
    finally:
        _started.reset(token)


def progress(items: Iterable[_Item], label: str, total: int | None = None) -> Iterator[_Item]:
    """Pass items through, with a bar once they take long and only if someone is watching."""
    now, items = time.monotonic(), iter(items)
    due = max((_started.get() or now) + PATIENCE, now + _BRIEF * PATIENCE)
    for done, item in enumerate(items, start=1):
        yield item
        if done != total and time.monotonic() > due and _is_watched():
            from tqdm.auto import tqdm

            yield from tqdm(items, desc=label, total=total, initial=done, leave=False)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
