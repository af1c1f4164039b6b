"""The worker: it keeps blocks and multiplies them, and knows nothing of codes."""
