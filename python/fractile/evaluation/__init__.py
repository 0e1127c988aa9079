"""How far a plan can be trusted: backtests beside their baselines, and bootstrap intervals."""
