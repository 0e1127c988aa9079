"""Charts, and the pages that show a plan or a backtest."""
