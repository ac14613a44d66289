"""What travels between producers, the service and subscribers. No I/O."""
