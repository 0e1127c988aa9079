import re
import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import fractile as fr
import special_days
from fractile.cli import main
from histories import model, shop

HOSTILE = "</script><img src=x onerror=alert(1)>"
pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        pytest.skip("needs Chromium or Chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def report(browser, tmp_path):
    """Opens a command's report offline. Any error, dialog or request fails the test."""
    troubles, page = [], browser.new_page(offline=True)
    for event in ("pageerror", "dialog"):
        page.on(event, lambda trouble: troubles.append(trouble))
    page.on("request", lambda request: request.url.startswith("file:") or troubles.append(request))

    def report(command, width, *extra):
        history = shop().with_columns(pl.col("store").replace_strict([1, 2, 3], ["north", "south", HOSTILE]))
        history.write_csv(tmp_path / "sales.csv")
        files = [
            tmp_path / "sales.csv",
            "--report",
            tmp_path / "page.html",
            "--out",
            tmp_path / "out.parquet",
        ]
        options = (
            [] if command == "regress" else ["--demand", "units", "--price", "price", "--by", "store", "--cost", "cost"]
        )
        assert main([command, *map(str, files), *options, *extra]) == 0
        page.set_viewport_size({"width": width, "height": 900})
        page.goto((tmp_path / "page.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page, pl.read_parquet(tmp_path / "out.parquet"), history

    yield report
    page.close()
    assert not troubles


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.sweep
def test_picking_a_group_draws_its_history_and_choice(report, width):
    page, plan, history = report("plan", width, "--intervals", "--resamples", "10")
    for name in ("south", HOSTILE):
        page.fill("#search", name[:5])
        page.click("#table tbody tr")
        assert name in page.inner_text("#chosen")
        traces = {
            " ".join(trace["meta"]): trace
            for chart in ("demand", "profit")
            for trace in page.evaluate(f"byId('{chart}').data")
        }
        row = plan.filter(store=name).row(0, named=True)
        assert traces["past_price past_demand"]["y"] == pytest.approx(
            history.filter(store=name)["units"].to_list(), abs=0.1
        )
        assert traces["price profit"]["x"] + traces["price profit"]["y"] == pytest.approx(
            [row["price"], row["expected_profit"]], rel=1e-3
        )
        assert traces["today todays_profit"]["x"] == pytest.approx([row["current_price"]], rel=1e-3)
        assert traces["price_interval stock"]["x"] == pytest.approx([row["price_low"], row["price_high"]], rel=1e-3)


@pytest.mark.once
def test_the_page_opens_with_the_changes_and_their_gain(report):
    page, plan, _ = report("plan", 1280, "--drivers", "promotion", "--price-ending", "0.49")
    changed = plan.filter(pl.col("price") != pl.col("current_price")).sort(
        pl.col("expected_gain").abs(), descending=True
    )
    totals = {tile.split("\n")[0]: tile.split("\n")[1:] for tile in page.locator("#totals div").all_inner_texts()}
    assert totals["Prices that change"][0] == f"{len(changed)} of 3"
    gain, low, high = map(float, re.findall(r"-?[\d.]+(?![\d%])", " ".join(totals["Expected gain"])))
    assert low < gain < high
    assert gain == pytest.approx(plan["expected_gain"].sum(), rel=0.01)
    names = page.locator("#largest td.name").all_inner_texts()
    assert [name.removesuffix(" ⚠") for name in names] == changed["store"].to_list()
    page.click("#largest tbody tr:last-child")
    assert f"from {changed['current_price'][-1]:.2f} to {changed['price'][-1]:.2f}" in page.inner_text("#decision")


@pytest.mark.once
def test_a_price_that_only_its_limit_holds_needs_no_attention(report):
    page, plan, _ = report("plan", 1280, "--drivers", "promotion", "--max-change", "0.02", "--min-confidence", "0")
    held = (plan["flags"] == "price_at_limit").sum()
    assert held > 0
    tile = page.locator("#totals div").all_inner_texts()[-1].split("\n")
    assert tile == ["Need attention", str(len(plan) - held), f"{held} more have a note"]
    assert page.inner_text("#largest").count("⚠") == len(plan) - held


@pytest.mark.once
def test_sales_are_drawn_by_date_within_their_band_beside_the_price(report):
    page, plan, history = report("plan", 1280, "--time", "date", "--drivers", "promotion")
    page.fill("#search", "south")
    page.click("#table tbody tr")
    traces = {trace["meta"][1]: trace for trace in page.evaluate("byId('time').data")}
    own = history.filter(store="south").sort("date")
    assert [time[:10] for time in traces["sales"]["x"]] == own["date"].cast(pl.String).to_list()
    assert traces["charged"]["y"] == pytest.approx(own["price"].to_list(), abs=1e-3)
    assert traces["price"]["x"] == [f"{plan['date'][0]}T00:00"]
    low, sales, high = (np.array(traces[name]["y"]) for name in ("sales_low", "sales", "sales_high"))
    assert 0.8 < np.mean((low <= sales) & (sales <= high)) < 0.99
    band = {trace["meta"][1]: np.array(trace["y"]) for trace in page.evaluate("byId('profit').data")}
    assert np.all(band["profits_low"] < band["profits_high"])


@pytest.mark.once
def test_the_projected_stock_adds_up_from_the_deliveries(report):
    supply = ["--time", "week", "--lead-time", "2", "--holding-cost", "0.05", "--on-hand", "90"]
    page, plan, _ = report("plan", 375, *supply)
    page.fill("#search", "south")
    page.click("#table tbody tr")
    row, traces = plan.filter(store="south").row(0, named=True), page.evaluate("byId('stock').data")
    series = {trace["meta"][1]: trace["y"] for trace in traces}
    assert series["this_order"][:4] == pytest.approx([0, 0, row["order"], 0], abs=0.1)
    assert traces[0]["x"][2] == pytest.approx(row["arrives"])
    assert series["closing_stock"][0] == pytest.approx(row["expected_stock"], abs=0.1)
    assert series["runs_out"][2] == pytest.approx(1 - row["service_after_arrival"], abs=0.01)
    on_sale = next(trace for trace in page.evaluate("byId('demand').data") if trace["meta"] == ["price", "stock"])
    assert on_sale["y"] == pytest.approx([90], abs=0.1)


@pytest.mark.once
def test_printing_lists_every_row_that_matches(report, tmp_path):
    page, plan, _ = report("plan", 1280, "--time", "date", "--periods", "12")
    assert page.locator("#table tbody tr").count() == 10
    page.evaluate("addEventListener('beforeprint', () => { window.printed = byId('table').tBodies[0].rows.length; })")
    assert page.pdf().startswith(b"%PDF")
    assert page.evaluate("window.printed") == len(plan) == 36
    page.fill("#search", "north")
    page.pdf()
    assert (page.evaluate("window.printed"), page.locator("#table tbody tr").count()) == (12, 10)


@pytest.mark.once
def test_a_backtest_page_compares_the_methods(report):
    page, rows, _ = report("backtest", 375)
    profits = page.evaluate("byId('baselines').data.map((trace) => trace.y.reduce((a, b) => a + b))")
    assert profits == pytest.approx(
        rows.group_by("method", maintain_order=True).agg(pl.sum("profit"))["profit"].to_list()
    )
    assert page.locator("#service .point").count() == rows["method"].n_unique() == 4


def test_the_notebook_charts_show_the_plan():
    history, costs = shop(), fr.LostSales(cost="cost")
    fitted = model().fit(history)
    row = fr.plan(fitted, costs).row(1, named=True)
    curve, *_, choice = fr.charts.profit(fitted, costs, row=1).data
    assert (choice.x[0], choice.y[0]) == (row["price"], row["expected_profit"])
    assert np.max(curve.y) == pytest.approx(row["expected_profit"], rel=1e-3)
    past = next(trace for trace in fr.charts.demand(fitted, history, costs, row=1).data if trace.name == "Past sales")
    assert past.y.tolist() == history.filter(store=2)["units"].to_list()
    result = fr.backtest(model(), history, costs)
    assert fr.charts.service(result).data[1].y[0] == pytest.approx(result.summary["service_achieved"][0])
    assert sum(fr.charts.baselines(result).data[0].y) == pytest.approx(result.summary["profit"][0])


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.once
def test_a_regression_shows_each_coefficient_across_levels_with_its_band(report, width):
    terms = ["--response", "units", "--drivers", "store", "price", "--categorical", "week % 12"]
    page, table, _ = report("regress", width, *terms, "--method", "shortfall", "--level", "0.5", "0.995", "0.2")
    names = table["term"].unique(maintain_order=True).to_list()
    assert "too few rows" in page.inner_text("#remarks")
    assert "price" in page.inner_text("#terms figure:nth-child(2)")
    assert names[-1] not in page.inner_text("#terms")
    page.select_option("#pick", label=names[-1])
    for name in ("price", names[-1]):
        rows = table.filter(term=name).sort("level")
        band, line = page.evaluate(f"byId('term-{names.index(name)}').data")
        assert (line["x"], line["y"]) == ([0.2, 0.5, 0.995], rows["estimate"].to_list())
        assert band["y"] == [*rows["high"][:2], *rows["low"][:2].reverse(), None]


@pytest.mark.once
def test_the_page_shows_what_safety_costs(report):
    page, plan, history = report("plan", 1280, "--worst-share", "0.1", "--risk-weight", "0.5")
    plain = fr.plan(model(drivers=[]).fit(history), fr.LostSales(cost="cost"), worst_share=0.1, risk_weight=0)
    curve, planned = page.evaluate("byId('total-safety').data")
    for x, y, table in ((curve["x"][0], curve["y"][0], plain), (*planned["x"], *planned["y"], plan)):
        assert (x, y) == pytest.approx((table["worst_profit"].sum(), table["expected_profit"].sum()))
    page.fill("#search", "south")
    page.click("#table tbody tr")
    own = page.evaluate("byId('safety').data")[1]
    assert own["x"] == pytest.approx(plan.filter(store="south")["worst_profit"].to_list(), rel=1e-3)
    assert page.is_visible("#safety-words")


@pytest.mark.filterwarnings("ignore:.*often changes")
def test_the_profit_chart_shows_a_plan_with_risk():
    fitted, costs, risk = (
        model(method="glr").fit(shop()),
        fr.LostSales(cost="cost"),
        {"worst_share": 0.1, "risk_weight": 0.5},
    )
    plan = fr.plan(fitted, costs, **risk)
    curve, *_, choice = fr.charts.profit(fitted, costs, plan=plan, **risk).data
    assert choice.y[0] == pytest.approx((plan["expected_profit"][0] + plan["worst_profit"][0]) / 2)
    assert max(curve.y) == pytest.approx(choice.y[0], rel=0.01)
    curve, *_, choice = fr.charts.profit(fitted, costs, plan=plan).data
    assert choice.y[0] == plan["expected_profit"][0] < max(curve.y)


def test_a_chart_of_carry_over_stands_on_the_stock_that_is_expected():
    fitted, costs = model(time="week").fit(shop()), fr.LostSales(cost="cost", holding_cost=0.1)
    plan = fr.plan(fitted, costs, periods=2)
    marker = fr.charts.demand(fitted, None, costs, row=1, plan=plan).data[-1]
    assert marker.y[0] == pytest.approx(plan["expected_stock"][0] + plan["order"][1])


@pytest.mark.parametrize("width", [1300, 390])
def test_a_plan_of_several_periods_opens_with_a_chart_of_them(report, width):
    page, plan, _ = report("plan", width, "--time", "week", "--periods", "5", "--price-block", "store")
    assert page.locator("section:visible").first.get_attribute("id") == "planned"
    page.select_option("#planned-group", label=HOSTILE)
    traces = page.evaluate("Object.fromEntries(periods.data.map((trace) => [trace.meta[1], [trace.x, trace.y]]))")
    own = plan.filter(store=HOSTILE)
    for name in ("order", "price"):
        assert traces[name] == [own["week"].to_list(), pytest.approx(own[name].to_list(), rel=1e-4)]
    assert np.all(np.diff([traces[name][1] for name in ("low", "mean", "high")], axis=0) > 0)
    assert report("plan", width, "--time", "week")[0].locator("#planned").is_hidden()


def test_holidays_and_a_groups_own_events_are_marked_as_text(browser, tmp_path):
    special_days.shop("2023-09-01", "2023-12-20", products=2).write_csv(tmp_path / "sales.csv")
    events = {"date": ["2023-10-05", "2023-12-22"], "event": [HOSTILE, "Tasting"], "product": [None, 1]}
    pl.DataFrame(events).write_csv(tmp_path / "events.csv")
    columns = ["--time", "date", "--by", "product", "--demand", "units", "--price", "price", "--cost", "1"]
    options = [
        "--holidays",
        "FR",
        "--events",
        tmp_path / "events.csv",
        "--periods",
        7,
        "--report",
        tmp_path / "page.html",
    ]
    assert main(["plan", *map(str, [tmp_path / "sales.csv", *columns, *options])]) == 0
    page = browser.new_page(offline=True)
    page.goto((tmp_path / "page.html").as_uri())

    def names(chart):
        return page.locator(f"#{chart} .annotation-text").all_text_contents()

    assert {HOSTILE, "Armistice Day"} <= set(names("time"))
    assert names("periods") == ["Christmas Eve", "Christmas Day"]
    page.select_option("#planned-group", index=1)
    assert names("periods") == ["Tasting", "Christmas Eve", "Christmas Day"]
    assert "Holidays and events" in page.locator("#demand .legendtext").all_text_contents()
    page.close()


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_shows_who_takes_sales_from_whom(report, width):
    page, _, history = report("plan", width, "--time", "week", "--compete-within")
    effects = model(time="week", drivers=None, compete_within=True).fit(history).cross_effects()
    names = page.locator("#rivals .ytick text").all_text_contents()
    assert sorted(names) == sorted(["north", "south", f"{HOSTILE[:23]}…"])
    shares = page.evaluate("rivals.data[0].z")[names.index("north")][names.index("south")]
    assert shares == pytest.approx(100 * effects.filter(store="north", store_rival="south")["diversion"][0], abs=0.06)
    assert report("plan", width, "--time", "week")[0].locator("#competition").is_hidden()


WIDEST = "--intervals --resamples 5 --time date --worst-share 0.2 --budget 9000 --capacity 9000 --drivers promotion"
OVERFLOW = "[...document.querySelectorAll('.scroll')].map((box) => box.scrollWidth - box.clientWidth)"


def assert_no_column_is_cut_off(page):
    assert max(page.evaluate(OVERFLOW)) == 0
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 900})  # A4 within its margins.
    page.evaluate("window.dispatchEvent(new Event('beforeprint'))")
    assert max(page.evaluate(OVERFLOW)) == 0


@pytest.mark.once
def test_a_manager_sees_names_and_totals_and_every_column(report, tmp_path):
    names = ["Extra mature farmhouse cheddar, sliced, 12 x 400 g", "X" * 70, HOSTILE]
    pl.DataFrame({"store": ["north", "south", HOSTILE], "name": names}).write_csv(tmp_path / "names.csv")
    flags = [*WIDEST.split(), "--with", str(tmp_path / "names.csv"), "--show", "name", "--totals-by", "name"]
    page, *_ = report("plan", 1400, *flags)
    assert all(name in page.inner_text(table) for name in names for table in ("#table", "#sums"))
    assert any(name in page.inner_text("#largest") for name in names)
    assert_no_column_is_cut_off(page)


@pytest.mark.once
def test_revenue_margin_and_volume_are_those_of_all_demand_where_it_is_all_met(report):
    page, plan, history = report("plan", 1400, "--drivers", "promotion", "--min-order", "5000")
    today = fr.what_if(model().fit(history), fr.LostSales(cost="cost"))
    cells = [line.split("\t")[1:3] for line in page.locator("#trade tbody tr").all_inner_texts()]
    for shown, table in zip(np.char.replace(cells, ",", "").astype(float).T, (today, plan), strict=True):
        price, demand = table["price"].to_numpy(), table["expected_demand"].to_numpy()
        assert shown == pytest.approx([price @ demand, (price - 1.25) @ demand, demand.sum()], rel=0.01)


@pytest.mark.once
def test_the_review_has_a_page_with_its_misses(report, tmp_path):
    page, plan, history = report("plan", 1400, "--time", "date", "--keep-price")
    sold = plan["expected_demand"].round() * pl.Series([5 if store == HOSTILE else 1 for store in plan["store"]])
    plan.select("store", "date", "price", units=sold, cost=1.25).write_csv(tmp_path / "new.csv")
    history.select("store", "date", "price", "units", "cost").write_csv(tmp_path / "old.csv")
    files = [str(tmp_path / name) for name in ("out.parquet", "old.csv", "new.csv")]
    flags = "--demand units --price price --by store --time date --cost cost --report"
    assert main(["review", *files, *flags.split(), str(tmp_path / "review.html")]) == 0
    page.goto((tmp_path / "review.html").as_uri())
    assert page.locator("#misses tbody td:first-child").all_inner_texts() == [HOSTILE]
    assert sorted(y for trace in page.evaluate("byId('sales').data")[1:] for y in trace["y"]) == sorted(sold)
    assert_no_column_is_cut_off(page)
