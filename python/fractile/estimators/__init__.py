"""The scikit-learn estimators, which check their input and pass it to `fractile.solvers`."""
