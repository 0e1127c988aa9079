"""The simulation study of Harsha, Natarajan and Subramanian."""

import itertools
import time

import numpy as np
from matplotlib import pyplot
from rich.progress import track
from scipy.stats import gaussian_kde

import fractile as fr
from common import SPREAD, machine, market_model, publish, samples, save, table, timed
from fractile.markets import COSTS, LIMITS, MARKETS

SIZES = [50, 100, 250, 500, 1000, 1500]
METHODS = ["glr", "sqr", "mqr"]
PRINTED_OPTIMA = {
    "normal": "3.32 / 105.57 / 178.74",
    "gamma": "3.28 / 114.77 / 167.76",
    "lognormal": "3.22 / 113.60 / 155.85",
    "student": "3.28 / 111.5 / 169.58",
    "mixture": "3.34 / 134.18 / 184.41",
    "g2": "3.16 / 119.05 / 169.04",
}
# For each size, the printed regret of GLR, SQR and MQR in percent. One figure could not be read.
PRINTED = {
    ("normal", "glr"): ".916/1.099/1.010 .410/.478/.477 .146/.171/.171 .081/.095/.095 .036/.041/.041 .024/.029/.029",
    ("gamma", "glr"): "2.077/2.400/2.435 .752/.875/.847 .266/.312/.303 .137/.165/.161 .069/.082/.082 .043/.047/.046",
    ("lognormal", "glr"): "3.160/3.282/2.989 1.561/1.805/1.373 .560/.565/.446 "
        ".342/.248/.245 .159/.123/.122 .141/.087/.087",
    ("student", "glr"): "2.117/1.889/1.816 1.123/.938/.926 .430/.334/? .282/.181/.177 .120/.072/.072 .106/.052/.053",
    ("mixture", "glr"): "5.606/5.064/4.967 3.636/3.464/3.450 2.295/2.212/2.210 "
        "1.378/1.273/1.271 1.036/.970/.972 .748/.687/.685",
    ("g2", "glr"): "2.059/2.139/2.264 .681/.704/.698 .300/.235/.231 .235/.141/.138 .144/.059/.058 .131/.037/.037",
    ("g2", "mqr"): "2.062/2.082/2.014 .648/.664/.678 .301/.222/.225 .237/.136/.140 .143/.056/.058 .131/.036/.038",
}  # fmt: skip


def optima() -> str:
    plans = {name: fr.plan(market, COSTS, limits=LIMITS).row(0) for name, market in MARKETS.items()}
    rows = [
        [name, "{:.4f} / {:.3f} / {:.4f}".format(*plan[:2], plan[3]), PRINTED_OPTIMA[name]]
        for name, plan in plans.items()
    ]
    return table(["market", "price / order / profit", "printed"], rows)


def cell(name: str, mean: str, rows: int) -> tuple[list[object], np.ndarray]:
    """A line of the table, and GLR's estimates of the best profit."""
    history, market, plans = samples(name, rows), MARKETS[name], []
    for method in METHODS:
        mix = fr.Mix(mean=mean, quantile="glr" if method == "glr" else "qr", superquantile=method)
        model = market_model(by="set", form="additive", spread=SPREAD, method=mix).fit(history)
        plans.append(fr.plan(model, COSTS, limits=LIMITS))
        assert model.summary()["converged"].all(), "The page says that every fit converged."
    alone = [100 * market.regret(plan["price"]) for plan in plans]
    both = [100 * market.regret(plan["price"], plan["order"]) for plan in plans]
    shown = ["/".join(f"{regrets.mean():.3f}" for regrets in kind) for kind in (alone, both)]
    printed = PRINTED[name, mean].split()[SIZES.index(rows)]
    label = name if name != "g2" else mean.upper()
    line = [label, rows, printed, *shown, f"{both[0].std() / np.sqrt(len(both[0])):.3f}"]
    return line, plans[0]["expected_profit"].to_numpy()


def run_times() -> None:
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3), sharey=True)
    for level, axes in zip((0.7, 0.85), panels, strict=True):
        estimators = {
            "GLR": fr.LocationScaleRegressor(level=level, dispersion_link="sqrt", mean_columns=[0]),
            "QR": fr.QuantileRegressor(level=level),
            "MQR": fr.MixedQuantileRegressor(level=level),
            "SQR": fr.SuperquantileRegressor(level=level),
        }
        for name, estimator in estimators.items():
            data = [MARKETS["normal"].sample(rows).to_numpy() for rows in SIZES]
            times = [timed(lambda e=estimator, d=d: e.fit(d[:, :1] ** [1, 2], d[:, 1]), 20)[0] for d in data]
            axes.plot(SIZES, 1e3 * np.array(times), "o-", label=name, ms=4)
        axes.set(title=f"level {level}", xlabel="rows")
    panels[0].set(ylabel="milliseconds a fit", ylim=0)
    panels[1].legend(frameon=False)
    save(figure, "study-times")


def densities(profits: dict[tuple[str, int], np.ndarray]) -> None:
    figure, panels = pyplot.subplots(2, 3, figsize=(9, 4.6), layout="constrained")
    for (name, market), axes in zip(MARKETS.items(), panels.flat, strict=True):
        truth = fr.plan(market, COSTS, limits=LIMITS)["expected_profit"][0]
        grid = np.linspace(truth - 45, truth + 45, 300)
        for rows, colour in zip(SIZES, pyplot.cm.Blues(np.linspace(0.35, 1, len(SIZES))), strict=True):
            axes.plot(grid, gaussian_kde(profits[name, rows])(grid), color=colour, label=f"{rows} rows")
        axes.axvline(truth, color="black", lw=0.8, ls=":")
        axes.set(title=name, yticks=[])
    panels[0, 0].legend(frameon=False, fontsize=7)
    figure.supxlabel("estimated best profit; the dotted line is the truth", fontsize=9)
    save(figure, "study-profits")


if __name__ == "__main__":
    start = time.perf_counter()
    cells = {(*key, rows): cell(*key, rows) for key, rows in track(list(itertools.product(PRINTED, SIZES)), "Cells")}
    header = ["rows", "printed", "price alone", "price and order", "GLR's s.e."]
    publish("study.md", "optima", optima())
    publish("study.md", "g1", table(["market", *header], [line for key, (line, _) in cells.items() if key[0] != "g2"]))
    publish("study.md", "g2", table(["mean", *header], [line for key, (line, _) in cells.items() if key[0] == "g2"]))
    run_times()
    densities({(name, rows): profits for (name, mean, rows), (_, profits) in cells.items() if mean == "glr"})
    publish(
        "study.md", "time", f"The whole study took {(time.perf_counter() - start) / 60:.1f} minutes on: {machine()}"
    )
