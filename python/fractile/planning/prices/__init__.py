"""Which price to charge. `rules.py` says what is allowed, and `choice.py` has the order of the work."""
