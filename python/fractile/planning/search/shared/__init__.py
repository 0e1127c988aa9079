"""A budget or a capacity that rows share. `steps.py` has the order of the work."""
