"""Turn a clean sales table into arrays by group, with lag and calendar terms. `arrays.py` has the steps."""
