"""MQTT, OPC UA and several nodes on NATS. Each imports its library only when its setting is given."""
