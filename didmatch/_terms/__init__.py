"""From the expressions of a formula to columns."""
