"""Publishes estimates and events to an MQTT broker."""
