"""Public holidays and a shop's own events: their dates, the rows that they touch, and the days on which it closes."""
