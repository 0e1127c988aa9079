"""Groups that take sales from each other. docs/explanations/demand-model.md has the equations.

Each group's demand is that of an ordinary fit, which holds while its rivals make their usual offers, times a factor
for what they do offer. `effects.py` has that factor, and `learning.py` estimates it.
"""
