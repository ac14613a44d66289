"""Into the service: samples from a device or a pipe, and speed, feed and tool from the machine's control."""
