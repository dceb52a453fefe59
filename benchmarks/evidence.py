"""Reproduce the published tables and measure coverage: `python benchmarks/evidence.py`."""

import argparse
import importlib
import pkgutil
import warnings

import hard
import published

import didmatch as dm

PAPERS = [
    published.liu_vazquez_bare,
    published.deng_kang,
    published.chained,
    published.imai_kim,
    published.ham_miratrix,
]

if __name__ == "__main__":
    sections = {section.__name__: section for section in PAPERS}
    for module in pkgutil.iter_modules(hard.__path__):
        if not module.name.startswith("_"):
            sections[module.name] = importlib.import_module(f"hard.{module.name}").main
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    parser.add_argument("--draws", type=int, default=1000, help="per simulation (default 1000)")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    warnings.simplefilter("ignore", dm.DidmatchWarning)
    for name in given.sections or sections:
        sections[name](given.draws)
