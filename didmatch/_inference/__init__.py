"""Estimates with their covariance: sandwiches, aggregation, bands and tests."""
