"""From a history's arrays to parameters. `steps.py` has the order of the work.

docs/demand-model.md has the equations.
"""
