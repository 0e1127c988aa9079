"""Aggregation of receipt lines into a sales history, with a row for each group and period. Start at `steps.py`."""
