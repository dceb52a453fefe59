"""From columns to units x periods: the clock, adoption and the rules of the sample."""
