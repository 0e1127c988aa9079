"""The stock that a period opens with, and how it moves on to the next."""
