"""From raw samples to what the estimators need: axes, zero, angle, run-out, noise."""
