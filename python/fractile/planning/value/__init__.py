"""What a price and an order are worth. `valuation.py` has the interface that the searches use."""
