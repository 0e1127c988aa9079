"""Other tools' quantile regressions. Each returns the time of its fit, and its intercept and slopes."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pinball
import pyqreg
import statsmodels.api as sm
from quantes.linear import low_dim
from sklearn.linear_model import QuantileRegressor

from common import timed

Peer = Callable[[np.ndarray, np.ndarray, float], tuple[float, np.ndarray]]

_R_SCRIPT = """
a <- commandArgs(TRUE); n <- as.integer(a[2]); set.seed(0)
table <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), n); x <- cbind(1, table[, -1]); y <- table[, 1]
times <- c()
for (k in 1:3) times[k] <- system.time(fit <- quantreg::rq.fit(x, y, as.numeric(a[3]), "pfn"))[["elapsed"]]
cat(sprintf("%.17g", c(min(times), fit$coefficients)))
"""


def _quantreg(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([y, x.T]).tofile(Path(folder) / "data")
        (Path(folder) / "fit.R").write_text(_R_SCRIPT)
        command = ["Rscript", "fit.R", "data", str(len(y)), str(level)]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    values = np.array(output.split(), dtype=float)
    return values[0], values[1:]


def _estimator(make: Callable[[float], object]) -> Peer:
    def fit(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, np.ndarray]:
        time, model = timed(lambda: make(level).fit(x, y), 3)
        return time, np.append(model.intercept_, model.coef_)

    return fit


def _pyqreg(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, np.ndarray]:
    """The solver alone: its `fit` would add the time of a covariance."""
    design = np.asfortranarray(sm.add_constant(x))
    return timed(lambda: pyqreg.QuantReg(y, design).fit_preproc_ipm(level, np.random.default_rng(0)), 3)


def _statsmodels(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, np.ndarray]:
    return timed(lambda: sm.QuantReg(y, sm.add_constant(x)).fit(level).params, 3)


def _quantes(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, np.ndarray]:
    return timed(lambda: low_dim(x, y).fit(level)["beta"], 3)


EXACT: dict[str, Peer] = {
    "pinball-qr (pfn)": _estimator(lambda level: pinball.QuantileRegressor(level, "pfn")),
    "pyqreg2": _pyqreg,
    **({"R quantreg (pfn)": _quantreg} if shutil.which("Rscript") else {}),
}
OTHERS: dict[str, Peer] = {
    "quantes (smoothed)": _quantes,
    "statsmodels": _statsmodels,
    "scikit-learn": _estimator(lambda level: QuantileRegressor(quantile=level, alpha=0)),
}
