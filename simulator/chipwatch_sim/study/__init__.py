"""The Monte Carlo study of arXiv 2001.10861, run on the product's own estimators."""
