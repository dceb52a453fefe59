"""What the benchmarks share: seeded draws through joblib, and Markdown tables."""

import argparse
import warnings

import joblib
import numpy as np
from tqdm.auto import tqdm

import didmatch as dm


def print_table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n### {title}\n\n{table}", flush=True)


def simulate(draw, draws):
    """`draw(seed)` for the seeds 0, 1, ..., stacked. The workers cannot change the result."""

    def quiet(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dm.DidmatchWarning)
            return draw(seed)

    workers = joblib.Parallel(n_jobs=-1, return_as="generator", batch_size=25)
    results = workers(joblib.delayed(quiet)(seed) for seed in range(draws))
    return np.array(list(tqdm(results, total=draws, delay=2, leave=False, disable=None)))


def row(result, label=None):
    """Estimate, standard error and interval of the first row, or of a labelled one."""
    tidy = result.tidy()
    at = 0 if label is None else list(tidy.term).index(label)
    return tidy[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()[at]


def performance(rows, truth):
    """From draws x `row`: bias, standard deviation, mean error and coverage."""
    estimate, se, low, high = rows.T
    covered = (low <= truth) & (truth <= high)
    return estimate.mean() - truth, estimate.std(ddof=1), np.nanmean(se), covered.mean()


def figures(*values):
    return " / ".join(f"{value:z.3f}" for value in values)


def choose(functions, description):
    """The sections that the command line names, or else all of them."""
    sections = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    chosen = parser.parse_args().sections or sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    return [sections[name] for name in chosen]
