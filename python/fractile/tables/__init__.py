"""A user's frame made clean, once: its names, types, labels and terms."""
