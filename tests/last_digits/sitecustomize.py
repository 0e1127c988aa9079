"""With this folder on PYTHONPATH, every Python process rounds `np.exp` and `np.log` as another processor might."""

import numpy as np


class RoundedOtherwise:
    """A NumPy function whose inexact results move by a unit in the last place, or stay, as their own bits decide."""

    __class__ = np.ufunc  # Dask checks the type of these functions as it loads.

    def __init__(self, function):
        self.function = function

    def __getattr__(self, name):
        return getattr(self.function, name)

    def __call__(self, *arguments, **options):
        result = self.function(*arguments, **options)
        if not options and type(result) is np.ndarray and result.dtype == np.float64:
            bits = result.view(np.int64)
            bits += (np.isfinite(result) & (result != 0) & (result != 1)) * (bits % 3 - 1)
        return result


np.exp, np.log = RoundedOtherwise(np.exp), RoundedOtherwise(np.log)
