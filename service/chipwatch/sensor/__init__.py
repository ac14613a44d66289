"""The measuring chain: channels and mounting, faulty samples, the zero."""
