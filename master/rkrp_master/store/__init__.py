"""Stored matrices: the master's copies, and their shares on the workers."""
