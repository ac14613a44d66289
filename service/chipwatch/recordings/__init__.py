"""Readers for recordings and configuration files. `formats.open_table` is the way in."""
