"""Where sessions are kept, and how their updates reach every node. It knows nothing of what they mean."""
