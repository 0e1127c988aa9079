"""The fit around a level that moves.

`steps.py` has the order of the work, and docs/explanations/demand-model.md the equations.
"""
