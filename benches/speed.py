"""Speed and memory beside least squares and other tools."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import statsmodels.api as sm
from matplotlib import pyplot
from sklearn.metrics import mean_pinball_loss

import fractile as fr
import peers
from common import (
    BLUE,
    GREY,
    LEVEL,
    SPREAD,
    count_data,
    machine,
    many_histories,
    market_model,
    publish,
    regression_data,
    save,
    seconds,
    table,
    timed,
)

Bars = dict[str, float]


def against_least_squares() -> Bars:
    rows, bars = [], {}
    jobs = {f"{n:,} x {d}": regression_data(n, d) for n, d in [(1_000_000, 10), (100_000, 200), (5_000, 2)]}
    for name, (x, y) in (jobs | {"1,000,000 counts on a price ladder and weekdays": count_data(1_000_000)}).items():
        base = timed(lambda x=x, y=y: np.linalg.lstsq(x, y), 20, 2)[0]
        time, model = timed(lambda x=x, y=y: fr.SuperquantileRegressor(level=LEVEL).fit(x, y), 20, 2)
        rows.append([name, seconds(time), seconds(base), f"**{time / base:.2f}**", model.n_iter_, f"{model.gap_:.0e}"])
        bars = bars or {"fractile, superquantile": time, "least squares (lstsq)": base}
    publish("benchmarks.md", "superquantile", table(["data", "fractile", "`lstsq`", "ratio", "passes", "gap"], rows))
    return bars


def against_peers() -> Bars:
    rows, bars = [], {}
    for n, d, other in [
        (1_000_000, 10, "quantes (smoothed)"),
        (100_000, 50, None),
        (100_000, 10, "statsmodels"),
        (10_000, 10, "scikit-learn"),
    ]:
        x, y = regression_data(n, d)
        time, model = timed(lambda x=x, y=y: fr.QuantileRegressor(level=LEVEL).fit(x, y))
        results = {"fractile": (time, np.append(model.intercept_, model.coef_))}
        tools = (peers.EXACT if n * d > 1e6 else {}) | ({other: peers.OTHERS[other]} if other else {})
        results |= {name: fit(x, y, LEVEL) for name, fit in tools.items()}
        for name, (spent, coef) in results.items():
            objective = mean_pinball_loss(y, coef[0] + x @ coef[1:], alpha=LEVEL)
            rows.append([f"{n:,} x {d}", name, seconds(spent), f"{spent / time:.1f}", f"{objective:.12f}"])
        bars = bars or {f"{name}, quantile": result[0] for name, result in results.items()}
    header = ["data", "tool", "time", "times fractile's", "mean check loss"]
    publish(
        "benchmarks.md",
        "quantile",
        table(header, rows),
        machine("pinball-qr", "pyqreg2", "quantes", "statsmodels", "scikit-learn"),
    )
    return bars


def many_levels() -> list[object]:
    x, y = regression_data(100_000, 10)
    levels = np.arange(1, 20) / 20
    fastest = min(peers.EXACT, key=lambda name: peers.EXACT[name](x, y, LEVEL)[0])
    time = timed(lambda: fr.QuantileRegressor(level=levels).fit(x, y))[0]
    return [
        "Quantiles at 19 levels, 100,000 x 10",
        time,
        f"19 fits of {fastest}",
        sum(peers.EXACT[fastest](x, y, a)[0] for a in levels),
    ]


def many_groups(groups: int = 10_000, size: int = 150) -> list[list[object]]:
    period, first = pl.int_range(pl.len()) % size, pl.date(2022, 1, 3)
    history = many_histories(groups, size).with_columns(
        week=first + pl.duration(weeks=period), day=first + pl.duration(days=period)
    )
    price, promotion, units = (history[name].to_numpy() for name in ("price", "promotion", "units"))
    x = np.column_stack([np.ones(len(price)), price, promotion]).reshape(groups, size, 3)
    base = timed(lambda: [sm.QuantReg(units.reshape(groups, size)[g], x[g]).fit(LEVEL) for g in range(200)], 2)[0]
    jobs = {
        None: "Default fit and plan, 10,000 groups of 150 rows",
        "week": "The same with weekly dates, and so a moving level and a season",
        "day": "The same with daily dates, and so a moving level and weekdays",
    }
    rows = []
    for column, job in jobs.items():
        model = fr.DemandModel(demand="units", price="price", drivers=["promotion"], by=["group"], time=column)
        time = timed(lambda model=model: fr.plan(model.fit(history), fr.LostSales(cost=1)), 2, 20)[0]
        rows.append([job, time, "a statsmodels `QuantReg` each (200 timed)", base * groups / 200])
    return rows


def other_jobs() -> None:
    rows = [many_levels(), *many_groups()]
    x, y = regression_data(100_000, 200)
    times = [timed(lambda l1=l1: fr.SuperquantileRegressor(level=LEVEL, l1=l1).fit(x, y), 3)[0] for l1 in (0.01, 0)]
    rows.append(["Lasso superquantile, 100,000 x 200, `l1=0.01`", times[0], "the same without a penalty", times[1]])
    x, y = regression_data(100_000, 10)
    single = timed(lambda: fr.QuantileRegressor(level=LEVEL).fit(x, y))[0]
    for name, shared in {"no slope": [], "9 slopes": range(1, 10), "all slopes": range(10)}.items():
        time = timed(lambda shared=shared: fr.MixedQuantileRegressor(level=LEVEL, homoskedastic=shared).fit(x, y), 2)[0]
        rows.append([f"Mixed quantile, 15 nodes, 100,000 x 10, {name} shared", time, "one quantile fit", single])
    history, model = (
        fr.markets.MARKETS["normal"].sample(1500),
        market_model(method="sqr", form="additive", spread=SPREAD),
    )
    time = timed(lambda: fr.bootstrap_plan(model, history, fr.markets.COSTS, limits=fr.markets.LIMITS), 1)[0]
    once = timed(lambda: fr.plan(model.fit(history), fr.markets.COSTS, limits=fr.markets.LIMITS))[0]
    rows.append(["200 resamples of a 1,500-row SQR plan", time, "200 fits and plans", 200 * once])
    with tempfile.TemporaryDirectory() as folder:
        path, x = Path(folder) / "table.csv", regression_data(2_000_000, 4)[0]
        pl.DataFrame(x.round(3)).with_columns(
            units=(100 * x[:, 0]).astype(int), name=pl.format("p{}", pl.int_range(pl.len()) % 500)
        ).write_csv(path)
        rows.append(
            [
                "`read_table`, clean CSV, 2,000,000 x 6",
                timed(lambda: fr.read_table(path))[0],
                "`polars.read_csv`",
                timed(lambda: pl.read_csv(path))[0],
            ]
        )
    lines = [[job, seconds(time), baseline, f"**{time / base:.3g}**"] for job, time, baseline, base in rows]
    publish("benchmarks.md", "jobs", table(["job", "time", "baseline", "ratio"], lines), machine("polars"))


def chart(bars: Bars) -> None:
    bars = dict(sorted(bars.items(), key=lambda pair: -pair[1]))
    figure, axes = pyplot.subplots(figsize=(6.5, 2.6))
    drawn = axes.barh(list(bars), list(bars.values()), color=[BLUE if "fractile" in name else GREY for name in bars])
    axes.bar_label(drawn, [seconds(time) for time in bars.values()], padding=3)
    axes.set(xlabel="seconds to fit 1,000,000 rows and 10 columns (shorter is better)")
    save(figure, "speed")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Maximum number of iterations")  # statsmodels', on a few small groups.
    chart(against_least_squares() | against_peers())
    other_jobs()
