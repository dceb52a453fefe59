"""Tables, summaries and figures. Knows no estimator."""
