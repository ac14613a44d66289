"""One session, from blocks of samples to estimates and events, and its checkpoint."""
