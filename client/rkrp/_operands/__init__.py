"""From what a user multiplies to plain matrices: types, shapes and labels."""
