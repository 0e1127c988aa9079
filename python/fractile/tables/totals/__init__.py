"""From a till's lines to a row for each group and period. `steps.py` has the order of the work."""
