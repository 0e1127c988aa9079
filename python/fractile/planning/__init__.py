"""From a forecast, costs and limits to each row's price and order.

docs/explanations/architecture.md explains the layers.
"""
