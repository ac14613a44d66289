"""Wear and breakage."""
