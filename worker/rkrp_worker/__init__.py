"""The worker: it multiplies two blocks that arrive panel by panel, and knows nothing of codes."""
