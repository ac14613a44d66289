"""Machine controls. They are only read."""
