"""Two-way fixed effects, `i()` and `sunab` with few and unequal clusters.

Beyond the changes that `_panels` knows, a name may hold:

- `holes` spares the reference periods, without which a lone unit has no event study;
- `varying`: weights that change from row to row, with less noise for the heavy;
- `trends`, `regions`: a trend for each unit, or period effects for each of five regions.
"""

import numpy as np
from common import print_table

import didmatch as dm
from hard._panels import SHAPES, draw
from hard._study import HEADER, study

SHAPES |= {
    "ten": (50, 11, [10], [6]),
    "ten_of_500": (500, 11, [10], [6]),
    "twenty": (50, 11, [20], [6]),
    "twenty_of_500": (500, 11, [20], [6]),
    "five_never": (50, 11, [15, 15, 15], [4, 6, 8]),
    "one_control": (50, 11, [49], [6]),
}
TERMS = {
    "TWFE": ("treat", ()),
    "`i()`": ("i(rel, ref = -1)", ("event",)),
    "`sunab`": ("sunab(cohort, time)", ("event", "cohort")),
}
TWFE, EVENTS, ALL = ["TWFE"], ["`i()`", "`sunab`"], list(TERMS)
DEFAULT = {
    "castle": EVENTS,
    "castle-homicide": ALL[:2],
    "castle-homicide-w": ["TWFE", "`sunab`"],
    "castle-w-v2": TWFE,
    "c20": TWFE,
    "one": ALL[:2],
    "one-real": ["`i()`"],
    "two": TWFE,
    "one_control": TWFE,
    "ten": TWFE,
    "five_never": TWFE,
    "castle-holes": ["`sunab`"],
    "castle-varying": ["`i()`"],
    "one-holes-varying": ["`i()`"],
    "two-trends": TWFE,
    "two-regions": TWFE,
}
# Conventional errors, below the limit of twenty effective clusters and just above it.
LIMIT = {"ten": ALL[:2], "ten_of_500": TWFE, "twenty": ALL[:2], "twenty_of_500": TWFE}
RESAMPLED = ["castle-w-v2", "castle-homicide-w", "c20", "two"]


def line(name, method, draws, **options):
    term, views = TERMS[method]
    unit = "unit[time]" if "trends" in name else "unit"
    period = "region^time" if "regions" in name else "time"

    def fit(seed):
        table, own = draw(name.replace("-holes", ""), seed)
        if "holes" in name:
            is_base = table.time == table.cohort - 1
            table = table[is_base | (np.random.default_rng([seed, 2]).random(len(table)) > 0.2)]
        table = table.assign(region=table.unit % 5)
        if "varying" in name:
            w = np.exp(np.random.default_rng([seed, 1]).standard_normal((2, len(table))) / 2)
            w = w[0] * w[1, table.unit]
            table = table.assign(w=w, y=table.y * np.sqrt(0.5 + 0.5 / w))
            own |= {"weights": "w"}
        return dm.fit(f"y ~ {term} | {unit} + {period}", table, **own, **options)

    chosen = options.get("inference", "")
    return [name, f"{method} {chosen}".strip(), *study(fit, draws, views=views)]


def main(draws):
    header = ["Design", "Fit", *HEADER]
    for title, cases, options in (
        ("Regressions", DEFAULT, {}),
        ("Conventional errors near the limit", LIMIT, {"inference": "conventional"}),
    ):
        lines = [line(name, fit, draws, **options) for name in cases for fit in cases[name]]
        print_table(title, header, lines)
    methods = [{"inference": "jackknife"}, {"inference": "wild", "bootstrap": 999}]
    lines = [line(name, "TWFE", draws, **method) for name in RESAMPLED for method in methods]
    print_table("The jackknife and the wild bootstrap", header, lines)
