"""An earlier plan set against what then sold: `matching` finds its sales, `scoring` judges it, `result` reports."""
