"""Thin scikit-learn faces over the solvers."""
