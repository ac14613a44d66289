"""The store, the bus and the leader of several nodes, on NATS with JetStream."""
