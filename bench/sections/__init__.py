"""One module for each generated part of the page. Its `run` measures, and returns Markdown."""
