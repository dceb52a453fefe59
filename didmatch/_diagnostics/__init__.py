"""Tools that look at a design without estimating an effect. Each takes a formula and data."""
