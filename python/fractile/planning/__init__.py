"""Costs, limits, the search for price and order, intervals and backtests."""
