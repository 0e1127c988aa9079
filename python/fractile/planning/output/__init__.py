"""The plan's table, its flags and its notes."""
