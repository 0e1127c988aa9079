"""From parameters and upcoming rows to demand at any price, and the doubts about it."""
