"""From a clean table to arrays by group, with the terms that come from time. `arrays.py` has the steps."""
