"""Warm-started fits of overlapping windows are optimal for all the rows of each window."""

import numpy as np
import pytest
from scipy.optimize import linprog

import fractile as fr
from fractile.solvers import exact
from fractile.solvers.problem import Data, Settings
from fractile.solvers.windows import Windows, WindowSolver

ROWS, WINDOW = 1700, 1400


def table(kind):
    rng = np.random.default_rng(0)
    x, noise, is_late = rng.normal(size=(ROWS, 2)), rng.standard_t(4, ROWS), np.arange(ROWS) > WINDOW + 20
    if kind == "break":  # Late rows of high leverage pull the fit far across rows that were merged.
        x[is_late] *= 30
        return Data(x, np.where(is_late, -3, 1) * x[:, 0] + noise)
    if kind == "rare":
        x[:, 1] = np.arange(ROWS) % 97 == 0
    if kind == "counts":
        return Data(x.round(), rng.poisson(4 + x[:, 0].round().clip(-3)).astype(float))
    if kind == "offset":
        return Data(x + 1e6, x[:, 0] + noise - 1e6)
    return Data(x, x[:, 0] + noise)


def windows(is_expanding):
    ends = np.arange(WINDOW, ROWS)
    return Windows(0 * ends if is_expanding else ends - WINDOW, ends)


def each(data, chosen, step):
    return [
        (k, data.x[start:end], data.y[start:end])
        for k, (start, end) in enumerate(zip(chosen.starts, chosen.ends, strict=True))
    ][::step]


def check_loss(residuals, level):
    return np.mean(residuals * (level - (residuals < 0)))


def deviation(residuals, level):
    """The mean over the levels above `level` of the superquantile, less the mean, by the ranks' weights."""
    shares = np.arange(1, len(residuals) + 1) / len(residuals) / (1 - level)
    integrals = np.minimum(shares, 1) * (1 - np.log(np.minimum(shares, 1)))
    return np.diff(integrals, prepend=0) @ np.sort(residuals)[::-1] - residuals.mean()


KINDS = pytest.mark.parametrize("kind", ["plain", "break", "rare", "counts", "offset"])


@KINDS
@pytest.mark.parametrize("is_expanding", [False, True])
@pytest.mark.parametrize("statistic", ["quantile", "superquantile"])
@pytest.mark.parametrize("penalty", [0.0, 0.02])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_window_has_the_least_loss(kind, is_expanding, statistic, penalty):
    data, chosen, level = table(kind), windows(is_expanding), 0.93
    settings = Settings(l1=penalty, l2=penalty)
    fits = WindowSolver(data, statistic, level, settings).fit(chosen)
    assert fits.is_solved.all()
    model, loss = (
        (fr.QuantileRegressor, check_loss) if statistic == "quantile" else (fr.SuperquantileRegressor, deviation)
    )
    for k, x, y in each(data, chosen, 7):
        coef, least = fits.coefs[k], model(level=level, l1=penalty, l2=penalty).fit(x, y).objective_
        assert loss(y - coef[0] - x @ coef[1:], level) + settings.penalty(coef[1:]) == pytest.approx(least, rel=1e-7)
        if statistic == "superquantile":
            assert coef[0] == pytest.approx(fr.superquantile(y - x @ coef[1:], level), rel=1e-7)


def test_a_window_has_the_loss_of_the_full_linear_program():
    data, chosen = table("break"), windows(False)
    fits = WindowSolver(data, "quantile", 0.3, Settings()).fit(chosen)
    for k, x, y in each(data, chosen, 60):
        terms = np.insert(x, 0, 1, axis=1)
        dual = linprog(-y, A_eq=terms.T, b_eq=np.zeros(3), bounds=(-0.7, 0.3))
        assert check_loss(y - terms @ fits.coefs[k], 0.3) == pytest.approx(-dual.fun / len(y), rel=1e-7)


@KINDS
def test_a_shortfall_is_least_squares_on_all_the_rows_of_its_window(kind):
    data, chosen = table(kind), windows(False)
    fits = WindowSolver(data, "shortfall", 0.8, Settings()).fit(chosen)
    for k, x, y in each(data, chosen, 7):
        quantiles = fits.quantile_coefs[k, 0] + x @ fits.quantile_coefs[k, 1:]
        terms = np.insert(x - x.mean(axis=0), 0, 1, axis=1)
        expected = terms @ np.linalg.lstsq(terms, quantiles + np.maximum(y - quantiles, 0) / 0.2)[0]
        assert fits.coefs[k, 0] + x @ fits.coefs[k, 1:] == pytest.approx(expected, abs=1e-6)


def test_warm_windows_are_solved_on_few_of_their_rows(monkeypatch):
    solved, solve = [], exact.quantiles
    monkeypatch.setattr(exact, "quantiles", lambda data, *rest: solved.append(len(data.y)) or solve(data, *rest))
    WindowSolver(table("plain"), "quantile", 0.5, Settings()).fit(chosen := windows(False))
    assert sum(solved) < chosen.sizes.sum() / 4


def test_superquantiles_in_turn_take_fewer_passes_to_the_same_optimum():
    data, rows = table("plain"), (np.arange(100)[:, None] + np.arange(250)).ravel()
    stack = Data(data.x[rows], data.y[rows], None, 250 * np.arange(101))
    cold, warm = (exact.superquantiles(stack, [0.95], Settings(), in_turn=in_turn) for in_turn in (False, True))
    assert warm.converged.all()
    assert warm.objectives == pytest.approx(cold.objectives, rel=1e-8)
    assert warm.passes.sum() < 0.8 * cold.passes.sum()
