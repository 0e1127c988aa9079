"""The demand model: from a clean table to demand at any price. Other packages use `model.py` alone."""
