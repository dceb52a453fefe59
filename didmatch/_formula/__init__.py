"""From the text of a formula to a typed specification. Knows no estimator and no data."""
