"""The module in which pickles from earlier releases look for the limits."""

from fractile.planning.problem.limits import Limits

__all__ = ["Limits"]
