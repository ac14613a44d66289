"""Off-line work on recordings: the summary, reports, calibration and a first look at a file."""
