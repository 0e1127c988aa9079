"""From a forecast, costs and limits to each row's price and order. `plan.py` has the steps."""
