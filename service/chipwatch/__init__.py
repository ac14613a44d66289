"""Real-time identification of milling force coefficients and tool wear."""
