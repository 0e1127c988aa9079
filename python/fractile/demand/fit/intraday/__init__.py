"""The default forecast for periods shorter than a day, whose daily shape follows recent days and differs by weekday.

The moving level's fit gives the effect of price, and one fixed shape for all days. This package corrects that:

1. for drivers, whose effect may vary with the time of day;
2. for the weekday, from the same time in the other weeks;
3. for the level at that time of day, from the latest days;
4. for the latest errors, with weights that depend on how far ahead the forecast is.

Each step is a small regression on ratios of other rows' demand to its expectation. `stages.py` has the steps, and
docs/explanations/demand-model.md the equations. `benches/day_ahead.py` measures the result.
"""
