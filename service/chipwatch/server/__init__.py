"""The service: sessions, their storage and fan-out, and the HTTP and WebSocket routes."""
