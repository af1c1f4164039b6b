"""Words and tables for the summaries that people read."""
