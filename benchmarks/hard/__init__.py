"""Coverage on hard designs. Each module has `main(draws)`, which prints its tables."""
