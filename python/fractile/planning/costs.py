"""The module in which pickles from earlier releases look for the costs."""

from fractile.planning.problem.costs import EmergencyOrder, LostSales

__all__ = ["EmergencyOrder", "LostSales"]
