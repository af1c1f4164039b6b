"""Reports for the eye: summaries and pictures."""
