"""Turning what a user multiplies into plain matrices, and checking their types, shapes and labels."""
