"""Reproduce the published tables and measure coverage: `python benchmarks/evidence.py`."""

import argparse

import intervals
import published

SECTIONS = [
    published.liu_vazquez_bare,
    published.deng_kang,
    published.chained,
    published.imai_kim,
    published.ham_miratrix,
    intervals.matching,
    intervals.other_designs,
    intervals.regressions,
]

if __name__ == "__main__":
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    parser.add_argument("--draws", type=int, default=1000, help="per simulation (default 1000)")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    for name in given.sections or sections:
        sections[name](given.draws)
