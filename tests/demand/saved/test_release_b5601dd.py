"""What commit b5601dd saved, and the results that it gave. These files are never to be rewritten."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import fractile as fr
from plan_cases import COSTS, UPCOMING, assert_as_released, model_results

SAVED = Path(__file__).parents[2] / "saved" / "models-b5601dd"
RESULTS = json.loads((SAVED / "results.json").read_text())
FILES = [file for file in sorted(SAVED.iterdir()) if file.stem in RESULTS]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_a_saved_or_pickled_model_gives_the_results_it_gave(file):
    loaded = fr.DemandModel.load(file) if file.suffix == ".model" else pickle.loads(file.read_bytes())
    results = model_results(loaded) | {
        "wide": fr.plan(loaded, COSTS, None, fr.Limits(max_change=1.0)),
        "kept": fr.plan(loaded, COSTS, UPCOMING, fr.Limits(keep_price=True)),
    }
    assert_as_released(results, RESULTS[file.stem])


def test_lumpy_orders_change_only_where_the_published_formula_gave_impossible_sales(tmp_path):
    """The release ordered 57, 72 and 18 for three of these stores, and nothing for the others."""
    fr.DemandModel.load(SAVED / "lumpy.model").save(tmp_path / "saved again")
    loaded = fr.DemandModel.load(tmp_path / "saved again")
    plan = fr.plan(loaded, fr.LostSales(cost="cost"), limits=fr.Limits(keep_price=True))
    assert plan["order"][[1, 8, 10]].to_list() == [57, 72, 18]
    assert plan["expected_profit"][[1, 8, 10]].to_list() == pytest.approx([8.4035, 0.70778, 2.0852], rel=1e-4)
    quantiles = loaded.predict(plan.select("store", "price"), level=0.6)["quantile"].to_numpy()
    assert np.all(np.abs(plan["order"].to_numpy() - quantiles) <= 1)


def test_a_pickled_backtest_opens_and_can_be_drawn():
    result = pickle.loads((SAVED / "backtest.result").read_bytes())
    assert result.summary["profit"].sum() == pytest.approx(result.rows["profit"].sum())
    assert len(fr.charts.service(result).data) == 5
