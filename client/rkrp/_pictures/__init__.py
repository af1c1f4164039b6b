"""The timeline: a report laid out as shapes, and those shapes drawn as SVG or PNG."""
