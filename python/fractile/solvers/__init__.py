"""Solvers that take arrays and return a solution with its optimality gap. They know nothing of frames or prices."""
