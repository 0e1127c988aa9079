"""Leftovers that carry into the next period. `steps.py` has the order of the work."""
