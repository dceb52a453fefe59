"""With conventional errors, results that version 0.1.0 had right stay as they were."""

import pytest

from tests.helpers import TWFE, conventional

PRINTED_BY_0_1_0 = [
    ("match(x1 + x2, distance='propensity')", {}, 1.83026223, 0.30993732),
    (
        "match(x1 + x2, distance='propensity', bias=False)",
        {"cluster": "state"},
        1.75374794,
        0.34786272,
    ),
    ("match(x1 + x2, bias=False, exact=region)", {"cluster": "state"}, 1.36731083, 0.26174977),
    ("match(x1 + x2, replace=False)", {}, 1.48993004, 0.20947846),
    ("cs(x1 + x2)", {"bootstrap": 100}, 1.41330875, 0.20216314),
    ("aivw(x1 + x2)", {"cluster": "state"}, 1.38142619, 0.18611051),
    ("chain(x1)", {"base": "mean"}, 1.79592234, 0.28993698),
    ("wfe()", {"cluster": "state"}, 1.18410945, 0.14835549),
]


@pytest.mark.parametrize(("design", "options", "estimate", "error"), PRINTED_BY_0_1_0)
def test_the_headline(df, design, options, estimate, error):
    result = conventional(f"{TWFE} | {design}", df, **options)
    assert (result.coef().iloc[0], result.se().iloc[0]) == pytest.approx(
        (estimate, error), abs=1e-7
    )
