"""What is to be decided: the costs, the limits, and the prices and orders that they allow."""
