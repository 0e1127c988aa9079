"""From frames to terms, and from terms to the mean and tails of demand at any price."""
