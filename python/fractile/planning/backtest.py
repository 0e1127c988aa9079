"""Where pickles from commit f2da3ff look for a backtest's result."""

from fractile.evaluation.backtest import Backtest

__all__ = ["Backtest"]
