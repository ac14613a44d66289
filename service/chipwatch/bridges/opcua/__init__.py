"""Serves the sessions as OPC UA variables."""
