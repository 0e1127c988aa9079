"""The run times of the full LP, RSQR and the fast route against the number of rows."""

from matplotlib import pyplot

import fractile as fr
from common import BLUE, GREY, ORANGE, publish, regression_data, save, seconds, table, timed

SIZES = {"lp": [50, 100, 250, 500], "rsqr": [50, 100, 250, 500, 1500, 5000]}
SIZES["auto"] = [*SIZES["rsqr"], 50_000, 1_000_000]

if __name__ == "__main__":
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3), sharey=True)
    lines = []
    for level, axes in zip((0.7, 0.85), panels, strict=True):
        times = {}
        for (solver, sizes), colour in zip(SIZES.items(), (GREY, ORANGE, BLUE), strict=True):
            for rows in sizes:
                model, data = fr.SuperquantileRegressor(level=level, solver=solver), regression_data(rows, 2)
                times[solver, rows] = timed(lambda model=model, data=data: model.fit(*data), 5, 0.5)[0]
                assert model.converged_
            axes.loglog(sizes, [times[solver, rows] for rows in sizes], "o-", color=colour, label=f'"{solver}"', ms=4)
        axes.set(title=f"level {level}, 2 columns", xlabel="rows")
        for rows in (500, 1500, 5000):
            cells = [seconds(times[solver, rows]) if (solver, rows) in times else "" for solver in SIZES]
            lines.append([level, f"{rows:,}", *cells, f"{times['rsqr', rows] / times['auto', rows]:,.0f}"])
    panels[0].set(ylabel="seconds")
    panels[1].legend(frameon=False)
    save(figure, "solvers")
    publish(
        "benchmarks.md", "solvers", table(["level", "rows", '`"lp"`', '`"rsqr"`', '`"auto"`', "rsqr / auto"], lines)
    )
