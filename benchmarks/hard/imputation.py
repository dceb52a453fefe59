"""`impute` with few and unequal clusters, and with holes."""

from common import print_table

from hard._study import HEADER
from hard.small_samples import line

CASES = [
    *((name, "impute()", {}) for name in ["castle", "threes", "castle-holes", "castle-w-v2"]),
    *((name, "impute()", {}) for name in ["castle-homicide", "c20", "n250"]),
    ("threes", "impute(method='two_stage')", {}),
    ("castle", "impute((x1 + x2):time)", {}),
    ("threes", "impute()", {"inference": "conventional"}),
]


def main(draws):
    print_table("Imputation", ["Design", "Fit", *HEADER], [line(*case, draws) for case in CASES])
