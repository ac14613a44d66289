"""From samples to what the estimators take as given: air or cut, the angle, run-out and zero."""
