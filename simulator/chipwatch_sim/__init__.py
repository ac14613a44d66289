"""A virtual dynamometer, and the Monte Carlo study of the estimators."""
