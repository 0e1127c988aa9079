"""From a history's arrays to parameters. `steps.py` has the order of the work.

A "path" here is a grid of quantiles, one for each probability level.
docs/explanations/demand-model.md has the equations.
"""
