"""A 2.5D part: tool paths through a stock that they remove, with one tool after another."""
