"""The searches for the best decisions, which `policy.py` nests."""
