"""Regression from a formula: the same fits as from hand-made columns, and none of formulaic's silent surprises."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import fractile as fr
from fractile.cli import main


def workers(rows=1500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, rows),
            "school": rng.integers(8, 19, rows),
            "sector": rng.choice(["farm", "mill", "shop"], rows),
            "firm": rng.integers(25, size=rows),
            "size": rng.uniform(0.5, 2, rows),
        }
    )
    log_wage = np.sin(frame["age"] / 15) + 0.08 * frame["school"] + 0.02 * frame["firm"] + 0.3 * rng.normal(size=rows)
    return frame.assign(wage=np.exp(log_wage))


def as_polars(frame):
    return pl.DataFrame(frame.to_dict("list"), nan_to_null=True)


FORMS = pytest.mark.parametrize("form", [pd.DataFrame, as_polars, lambda frame: as_polars(frame).lazy()])


@FORMS
def test_a_formula_gives_the_quantile_fit_of_statsmodels(form):
    data = workers()
    ours = fr.regress("log(wage) ~ bs(age, df=5) + school * sector | firm", form(data), method="qr", level=0.7)
    peer = smf.quantreg("np.log(wage) ~ bs(age, df=5) + school * sector + C(firm)", data)
    peer = peer.fit(0.7, max_iter=20_000, p_tol=1e-9)
    assert ours.objective_ == pytest.approx(np.mean(peer.resid * (0.7 - (peer.resid < 0))), rel=1e-5)
    assert np.median(np.abs(ours.predict(form(data)) - peer.fittedvalues)) < 2e-3


def test_a_weighted_mean_has_the_estimates_of_statsmodels():
    data = workers()
    ours = fr.regress("wage ~ age + I(age**2) + C(school)", data, method="shortfall", level=0, weights="size")
    peer = smf.wls("wage ~ age + I(age**2) + C(school)", data, weights=data["size"]).fit()
    assert ours.predict(data) == pytest.approx(peer.fittedvalues.to_numpy())
    assert ours.coef_[ours.term_names_.index("C(school)[T.12]")] == pytest.approx(peer.params["C(school)[T.12]"])


@FORMS
@pytest.mark.parametrize("method", ["qr", "sqr", "shortfall", "mqr", "glr"])
def test_incomplete_rows_are_counted_and_keep_their_place_in_predictions(form, method):
    data = workers(600)
    gappy = data.assign(age=data["age"].mask(data.index % 100 == 3))
    with pytest.warns(UserWarning, match="Rows left out: 6 with a missing value"):
        model = fr.regress("wage ~ age + sector", form(gappy), method=method, level=[0.513, 0.827])
    complete = gappy.dropna()
    plain = type(model)(level=[0.513, 0.827]).fit(complete[["age", "sector"]], complete["wage"])
    for name in {"predict", "predict_quantile", "predict_mean"} & set(dir(model)):
        predicted = getattr(model, name)(form(gappy.drop(columns="wage")))
        assert np.isnan(predicted[3::100]).all()
        expected = getattr(plain, name)(complete[["age", "sector"]])
        assert predicted[gappy["age"].notna()] == pytest.approx(expected, rel=1e-5)


def test_new_rows_get_the_knots_and_categories_of_the_fit_even_after_pickling():
    data = workers()
    model = fr.regress("wage ~ bs(age, df=4) + center(school) + sector", data, method="qr")
    few = data[data["sector"] == "shop"].head(3).astype({"sector": "category"})
    assert pickle.loads(pickle.dumps(model)).predict(few) == pytest.approx(model.predict(data)[few.index])
    edge = few.assign(age=data["age"].max())
    assert model.predict(edge.assign(age=edge["age"] + 1e-6)) == pytest.approx(model.predict(edge), abs=1e-4)


def test_a_column_may_have_spaces_or_the_name_of_a_function():
    data = workers()
    renamed = data.rename(columns={"age": "age in years", "school": "scale", "wage": "pay (net)"})
    model = fr.regress("log((`pay (net)` + 0) * 1) ~ center(`age in years`) + log(scale)", renamed, method="qr")
    assert model.coef_ == pytest.approx(fr.regress("log(wage) ~ age + log(school)", data, method="qr").coef_, rel=1e-4)


def test_products_of_small_integers_do_not_overflow():
    data = workers().assign(a=lambda frame: (frame["school"] * 6).astype("int8"), b=np.int8(100) - np.arange(1500) % 7)
    data = data.astype({"b": "int8"}).assign(y=lambda frame: frame["a"].astype(float) * frame["b"] * 2)
    assert fr.regress("y ~ a:b", data, method="qr").coef_ == pytest.approx([2])


def test_labels_are_left_out_of_the_summary_until_they_are_named():
    model = fr.regress("wage ~ school + bs(age, df=3) | firm", workers(), method="qr")
    assert len(model.summary()) == len(model.covariance()) == 5
    assert model.summary(terms="firm")["term"].to_list() == [f"firm={k}" for k in range(1, 25)]
    assert model.wald_test()["df"][0] == 4
    assert model.wald_test("bs(age,df=3)")["df"][0] == 3


def test_clusters_follow_the_rows_that_were_kept():
    data = workers().assign(age=lambda frame: frame["age"].mask(frame.index < 40))
    with pytest.warns(UserWarning, match="Rows left out: 40"):
        model = fr.regress("wage ~ age", data, method="qr")
    kept = data.dropna()
    expected = fr.QuantileRegressor().fit(kept[["age"]], kept["wage"]).covariance(cluster=kept["firm"])
    for cluster in ("firm", data["firm"], data["firm"].tolist(), kept["firm"]):
        assert model.covariance(cluster=cluster) == pytest.approx(expected)


def test_a_formula_without_an_intercept_passes_through_the_origin():
    data = workers()
    model = fr.regress("wage ~ age - 1", data, method="qr")
    assert model.intercept_ == 0
    assert model.coef_[0] == pytest.approx(fr.quantile(data["wage"] / data["age"], 0.5, data["age"]))


def test_fitting_again_forgets_the_formula():
    model = fr.regress("log(wage) ~ age", workers(), method="qr").fit([[0.0], [1], [2]], [1, 3, 5])
    assert model.predict([[3.0]]) == pytest.approx([7])


@pytest.mark.parametrize("kind", ["category", str])
def test_numbers_are_matched_to_the_categories_of_the_fit(kind):
    data = workers()
    model = fr.regress("wage ~ age + school", coded := data.astype({"school": kind}), method="qr")
    assert model.predict(data[:20]) == pytest.approx(model.predict(coded)[:20])
    with pytest.raises(ValueError, match="did not see"):
        model.predict(data.assign(school=3))


@pytest.mark.parametrize("term", ["I(age - age.mean())", "C(age > np.median(age))"])
def test_a_term_that_depends_on_other_rows_is_not_predicted(term):
    model = fr.regress(f"wage ~ {term}", workers(), method="qr")
    with pytest.raises(ValueError, match="depends on other rows"):
        model.predict(workers()[:5])


def test_the_order_of_clusters_is_checked_after_rows_are_left_out():
    data = workers().assign(age=lambda frame: frame["age"].mask(frame.index < 5)).rename(index=lambda row: f"p{row}")
    with pytest.warns(UserWarning, match="Rows left out"):
        model = fr.regress("wage ~ age", data, method="qr")
    with pytest.raises(ValueError, match="index"):
        model.summary(cluster=data["firm"][::-1])
    with pytest.raises(ValueError, match="does not refit a formula"):
        fr.rolling_forecast(model, data, data["wage"])


def test_a_new_category_is_never_taken_for_the_baseline():
    data = workers()
    with pytest.raises(ValueError, match='did not see: "mine"'):
        fr.regress("wage ~ age + sector", data, method="qr").predict(data.assign(sector="mine"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("wage ~ agee", {}, 'no column "agee". Did you mean "age"'),
        ("wage ~ np.sqrt(age) + rows", {}, 'no column "rows"'),
        ("age + school", {}, "needs one response"),
        ("wage + size ~ age", {}, "needs one response"),
        ("wage - size ~ age", {}, r"write I\(wage - size\)"),
        ("log(wage) - log(size) ~ age", {}, "needs one response"),
        ("wage ~ center(`a b`) + center(`a-b`)", {}, "would be confused"),
        ("wage ~ age | firm - 1", {"method": "qr"}, 'before "\\|"'),
        ("(wage - size) ~ age", {}, "needs one response"),
        ("sector ~ age", {}, "must be one column of numbers"),
        ("wage ~ age +", {}, "cannot be used"),
        ("wage ~ nothing(age)", {}, "cannot be used"),
        ("wage ~ .", {}, "Name the terms"),
        ("wage ~ I(age^2)", {}, "A power is written"),
        ("wage ~ I(~age)", {}, "read as 1 and 0"),
        ("wage ~ 1", {}, "no term but the intercept"),
        ("wage ~ log(firm)", {}, r'"log\(firm\)" is not a finite number in row'),
        ("wage ~ age | log(firm)", {}, "Only columns may follow"),
        ("wage ~ firm | firm", {}, "both sides"),
        ("wage ~ age - 1", {}, "needs an intercept"),
        ("wage ~ age", {"method": "qr", "tail": "lower"}, "does not take tail"),
        ("wage ~ age", {"weights": [1, 2]}, "weights has the shape"),
    ],
)
def test_a_mistake_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fr.regress(formula, workers(200), **options)


def test_the_command_gives_one_fit_from_a_formula_and_from_expressions(tmp_path):
    data = workers()
    data.to_csv(tmp_path / "workers.csv", index=False)
    expected = fr.regress("log(wage) ~ age + school", data, method="qr").summary(cluster="firm")
    for terms in (["--formula", "log(wage) ~ age + school"], ["--response", "ln(wage)", "--drivers", "age", "school"]):
        outputs = ["--out", str(tmp_path / "out.csv"), "--report", str(tmp_path / "out.html")]
        command = ["regress", str(tmp_path / "workers.csv"), "--method", "qr", "--cluster", "firm"]
        assert main([*command, *terms, *outputs]) == 0
        columns = ["estimate", "std_error"]
        assert pl.read_csv(tmp_path / "out.csv")[columns].to_numpy() == pytest.approx(expected[columns].to_numpy())
    assert main([*command, "--formula", "wage ~ age", "--drivers", "school"]) == 2
    assert main(command) == 2
    assert main([*command, "--response", "ln(wage - 5)", "--drivers", "age"]) == 2


def test_the_command_makes_no_categories_of_numbers_beside_an_infinite_one(tmp_path):
    data = workers(200)
    data.loc[3, "age"] = np.inf
    data.to_csv(tmp_path / "workers.csv", index=False)
    out = tmp_path / "out.csv"
    assert main(["regress", str(tmp_path / "workers.csv"), "--formula", "wage ~ age", "--out", str(out)]) == 0
    assert pl.read_csv(out)["term"].to_list() == ["intercept", "age"]


def mixed_types():
    """Columns that are not plain float64: dates, numbers and codes as text, and a float32 total."""
    data = workers(400)
    shares = data[["size", "age"]].astype("float32")
    return data.assign(
        day=pd.date_range("2020", periods=400).as_unit("s"),
        written=data["size"].round(1).astype(str),
        code=(data["firm"] % 3 * 5).astype(str),
        part=shares["size"],
        rest=shares["age"],
        total=shares["size"] + shares["age"],
    )


@pytest.mark.parametrize("columns", [["day"], ["written"], ["age", "code"], ["part", "rest", "total"]], ids="+".join)
@pytest.mark.filterwarnings("ignore:Redundant columns")
def test_a_formula_reads_its_columns_as_a_frame_is_read(columns):
    data = mixed_types()
    plain = fr.QuantileRegressor(level=0.613).fit(data[columns], data["wage"])
    model = fr.regress("wage ~ " + " + ".join(columns), data, method="qr", level=0.613)
    assert model.coef_ == pytest.approx(plain.coef_, rel=1e-5)
    retyped = data.assign(day=data["day"].dt.as_unit("ns"), code=data["code"].astype(int).astype("category"))
    assert model.predict(retyped) == pytest.approx(plain.predict(data[columns]), rel=1e-5)


@pytest.mark.parametrize("terms", [["day", "age"], ["part", "rest", "total"]], ids="+".join)
@pytest.mark.filterwarnings("ignore:Redundant columns")
def test_the_command_reads_its_drivers_as_a_frame_is_read(tmp_path, terms):
    data = pl.DataFrame(
        {name: column.to_numpy() for name, column in mixed_types()[["wage", "age", "part", "rest", "total"]].items()}
    )
    data = data.with_columns(day=pl.int_range(400).cast(pl.Date))
    data.write_parquet(path := tmp_path / "workers.parquet")
    expected = fr.QuantileRegressor().fit(data[terms], data["wage"]).coef_
    for flags in (["--response", "wage", "--drivers", *terms], ["--formula", "wage ~ " + " + ".join(terms)]):
        assert main(["regress", str(path), "--method", "qr", *flags, "--out", str(tmp_path / "out.csv")]) == 0
        assert pl.read_csv(tmp_path / "out.csv")["estimate"][1:].to_list() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "flags", [["--formula", "y ~ C(code)"], ["--response", "y", "--drivers", "code", "--categorical", "code"]]
)
def test_the_command_keeps_apart_codes_that_are_one_number(tmp_path, flags):
    (path := tmp_path / "codes.csv").write_text("code,y\n" + "1.1,1\n1.10,3\n2,8\n2.0,8\n" * 9)
    assert main(["regress", str(path), "--method", "qr", *flags, "--out", str(tmp_path / "out.csv")]) == 0
    assert pl.read_csv(tmp_path / "out.csv")["estimate"].to_list() == pytest.approx([1, 2, 7])


def test_a_date_that_is_compared_or_taken_apart_stays_a_date_in_its_own_zone():
    hours = pl.datetime_range(
        pl.datetime(2024, 1, 1), pl.datetime(2024, 1, 9), "1h", time_zone="Asia/Tokyo", eager=True
    )
    data = pl.DataFrame({"time": hours}).with_columns(y=pl.col("time").dt.hour() + 50 * (pl.col("time").dt.day() >= 5))
    model = fr.regress("y ~ I(time.dt.hour) + I(time >= '2024-01-05')", data, method="qr")
    assert model.coef_ == pytest.approx([1, 50])
    in_utc = data.with_columns(pl.col("time").dt.convert_time_zone("UTC"))
    assert model.predict(in_utc) == pytest.approx(data["y"].to_numpy(), abs=1e-6)
    with pytest.raises(ValueError, match=r"in the fit\. Convert it"):
        model.predict(in_utc.with_columns(pl.col("time").dt.replace_time_zone(None)))
    with pytest.raises(ValueError, match="both as a date and as a number"):
        fr.regress("y ~ time + C(time.dt.hour)", data)


def test_any_option_that_lists_columns_takes_the_name_of_a_term():
    model = fr.regress("wage ~ bs(age, df=3) + sector", workers(), method="glr", dispersion_columns=["sector"])
    assert (model.dispersion_coef_ != 0).tolist() == [name.startswith("sector") for name in model.term_names_]


def test_too_many_labels_before_the_bar_are_refused_before_they_are_expanded():
    with pytest.raises(ValueError, match=r'widest term is "C\(person\)".*after "\|"'):
        fr.regress("wage ~ age + C(person)", workers().assign(person=np.arange(1500)))


def test_text_with_a_label_for_nearly_every_row_is_suspected_of_being_a_quantity():
    data = workers(60).assign(height=[f"{150 + row // 2 * 2 + row % 3} cm" for row in range(60)])
    with pytest.warns(UserWarning, match=r'"height" is taken as labels.*inside C\(\)'):
        fr.regress("wage ~ height", data, method="shortfall", level=0)


def test_dates_in_different_units_are_subtracted_as_dates():
    start, days = pd.date_range("2020", periods=6), np.array([1, 5, 2, 9, 3, 4])
    data = pd.DataFrame(
        {"start": start.as_unit("ms"), "end": (start + pd.to_timedelta(days, "D")).as_unit("s"), "y": 2 * days}
    )
    assert fr.regress("y ~ I((end - start).dt.days)", data, method="qr").coef_ == pytest.approx([2])
    with pytest.raises(ValueError, match="Take a number from them"):
        fr.regress("y ~ I(end - start)", data, method="qr")


@pytest.mark.parametrize(
    "term", ['I(version == "1.5")', 'I(version.isin(["1.5"]))', "C(version.str[0] < '2')", "C(code % 10 < 2)", "arrow"]
)
def test_a_term_sees_text_long_codes_and_arrow_labels_as_they_are(term):
    pa, kinds = pytest.importorskip("pyarrow"), np.tile([1, 2, 3], 9)
    arrow = pd.arrays.ArrowExtensionArray(pa.array(kinds).dictionary_encode())
    data = pd.DataFrame({"version": (kinds + 0.5).astype(str), "code": 10**17 + kinds, "arrow": arrow})
    model = fr.regress(f"y ~ {term}", data.assign(y=10 * (kinds == 1)), method="shortfall", level=0)
    assert model.predict(data) == pytest.approx(10 * (kinds == 1), abs=1e-9)


@pytest.mark.parametrize("other", ["C(size > 2e6)", "x:C(size)"])
def test_a_column_that_is_also_coded_does_not_overflow(other):
    size = np.tile([1, 3, 4, 5], 10) * 1_000_000
    data = pd.DataFrame({"size": size, "x": np.sin(np.arange(40)), "y": (size / 1e6) ** 3})
    model = fr.regress(f"y ~ I(size**3 / 1e18) + {other}", data, method="shortfall", level=0)
    assert model.coef_[model.term_names_.index("I(size ** 3 / 1e+18)")] == pytest.approx(1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ('written + I(written == "1.0")', "both as text and as a number"),
        ('I(school == "12")', "is not text, but the formula reads it as text"),
        ('I(typed >= "2020-03-15")', "compares it with a date"),
    ],
)
def test_text_is_not_compared_with_what_it_cannot_equal(terms, message):
    data = mixed_types()
    with pytest.raises(ValueError, match=message):
        fr.regress(f"wage ~ {terms}", data.assign(typed=data["day"].dt.strftime("%d-%m-%Y")))


def test_codes_that_lost_their_zeros_are_not_compared_as_text():
    data = pd.DataFrame({"zone": ["01", "02"] * 9, "y": [1.0, 5.0] * 9})
    model = fr.regress('y ~ I(zone == "01")', data, method="qr")
    with pytest.raises(ValueError, match="must hold text"):
        model.predict(data.astype({"zone": int}))
