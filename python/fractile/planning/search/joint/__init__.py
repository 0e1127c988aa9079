"""Prices that are chosen together, for their rows' total profit. docs/explanations/maths.md has the method."""
