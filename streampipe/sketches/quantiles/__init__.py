"""`Quantiles`, the default quantile sketch. docs/quantiles.md explains it."""
