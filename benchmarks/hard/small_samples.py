"""`cs` with few and unequal clusters."""

from common import print_table

import didmatch as dm
from hard._panels import draw
from hard._study import HEADER, study

DESIGNS = [
    *["castle", "castle-w-v2", "castle-w-flat", "castle-homicide", "castle-homicide-w"],
    *["castle-real-w", "c50", "c20", "c20-mixed", "two", "one", "n250", "n600", "castle-trend"],
]
OTHERS = [
    ("castle", "cs(x1 + x2)", {}),
    ("c50", "cs(x1 + x2)", {}),
    ("castle", "cs()", {"control": "notyet"}),
    ("castle", "cs()", {"inference": "conventional"}),
]


def line(name, design, options, draws):
    def fit(seed):
        table, own = draw(name, seed, trends="x1" in design)
        return dm.fit(f"y ~ cohort(cohort) | unit + time | {design}", table, **own, **options)

    return [name, " ".join([f"`{design}`", *options.values()]), *study(fit, draws)]


def main(draws):
    cases = [(name, "cs()", {}) for name in DESIGNS] + OTHERS
    print_table("Few clusters", ["Design", "Fit", *HEADER], [line(*case, draws) for case in cases])
