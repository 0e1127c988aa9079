"""Preparation of a user's data frame: column names and types, labels, times, and model terms."""
