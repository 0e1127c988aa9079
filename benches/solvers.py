"""The published solvers beside the default one: `python benches/solvers.py`.

It fails if a solver did not reach the optimum by itself.
"""

import warnings

import numpy as np
from matplotlib import pyplot
from sklearn.exceptions import ConvergenceWarning

import fractile as fr
from common import BLUE, GREY, ORANGE, machine, publish, regression_data, save, seconds, table, timed
from fractile.solvers.linear_programs import MAX_LP_TERMS

COLOURS = {"lp": GREY, "rsqr": ORANGE, "auto": BLUE}
# The full LP admits larger problems, but takes minutes on them.
MOST_LP_TERMS = MAX_LP_TERMS / 4

# Each case is a level, and the numbers of rows and columns.
CASES = [
    (0.7, 250, 2),
    (0.7, 1500, 2),
    (0.7, 5000, 2),
    (0.85, 500, 2),
    (0.85, 5000, 2),
    (0.85, 500, 10),
    (0.85, 500, 20),
    (0.99, 2000, 2),
    (0.99, 2000, 10),
    (0.99, 2000, 30),
    (0.999, 5000, 10),
    (0.999, 20_000, 2),
    (0.999, 20_000, 10),
    (0.999, 20_000, 20),
]
CHARTED = [(0.85, 5000, 2), (0.99, 2000, 10), (0.999, 20_000, 20)]
# A gap below this is drawn at this height.
LEAST_GAP = 1e-10


def finished(solver: str, level: float, data: tuple[np.ndarray, np.ndarray]) -> tuple[float, fr.SuperquantileRegressor]:
    time, model = timed(lambda: fr.SuperquantileRegressor(level=level, solver=solver).fit(*data), 5, 0.5)
    if (model.solver_, model.status_) != (solver, "optimal"):
        raise SystemExit(f'"{solver}" did not finish alone at level {level}, on a table of {data[0].shape}.')
    return time, model


def gaps_over_time(model: fr.SuperquantileRegressor, data: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Rows of seconds and gap. The default solver has no rounds, so it is stopped by ever longer time limits."""
    if model.solver != "auto":
        history = model.history_
        return np.column_stack([history["seconds"], 1 - history["lower_bound"] / history["objective"]])
    points = []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for limit in np.geomspace(1e-4, 1, 25):
            stopped = fr.SuperquantileRegressor(level=model.level, time_limit=limit)
            points.append((timed(lambda stopped=stopped: stopped.fit(*data), 3)[0], stopped.gap_))
            if stopped.converged_:
                break
    times, gaps = np.array(sorted(points)).T
    return np.column_stack([times, np.minimum.accumulate(gaps)])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*likely to take minutes")
    figure, panels = pyplot.subplots(1, len(CHARTED), figsize=(9, 3), sharey=True)
    lines = []
    for case in CASES:
        level, rows, width = case
        data, has_lp = regression_data(rows, width), rows * rows * (1 - level) <= MOST_LP_TERMS
        fits = {solver: finished(solver, level, data) for solver in COLOURS if has_lp or solver != "lp"}
        cells = [seconds(fits[solver][0]) if solver in fits else "" for solver in COLOURS]
        ratio = fits["rsqr"][0] / fits["auto"][0]
        lines.append([level, f"{rows:,} x {width}", *cells, f"{fits['rsqr'][1].n_iter_:,}", f"{ratio:,.0f}"])
        if case in CHARTED:
            axes = panels[CHARTED.index(case)]
            for solver, (_, model) in fits.items():
                times, gaps = gaps_over_time(model, data).T
                style = {"color": COLOURS[solver], "label": f'"{solver}"', "marker": "o", "markevery": [-1], "ms": 4}
                axes.loglog(times, np.maximum(gaps, LEAST_GAP), drawstyle="steps-post", **style)
            axes.set(title=f"level {level}, {rows:,} x {width}", xlabel="seconds")
    panels[0].set(ylabel="relative gap")
    panels[1].legend(frameon=False, loc="center left", bbox_to_anchor=(0.2, 0.4))
    save(figure, "solvers")
    header = ["level", "size", '`"lp"`', '`"rsqr"`', '`"auto"`', "rounds of rsqr", "rsqr / auto"]
    publish("benchmarks.md", "solvers", table(header, lines), machine("highspy"))
