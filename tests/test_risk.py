import numpy as np
import pytest

import fractile as fr


@pytest.mark.parametrize("level", [0.001, 0.07, 0.5, 0.85, 0.999])
def test_weighted_quantile_is_numpys_inverted_cdf(level):
    rng = np.random.default_rng(1)
    x, weights = rng.integers(0, 50, 333), rng.random(333)
    assert fr.quantile(x, level, weights) == np.quantile(x, level, weights=weights, method="inverted_cdf")


@pytest.mark.parametrize("level", [0, 0.3, 0.85, 0.999])
def test_superquantile_is_the_minimum_in_rockafellar_and_uryasevs_formula(level):
    rng = np.random.default_rng(2)
    x, weights = rng.normal(size=101).round(1), rng.integers(0, 4, 101)
    formula = min(u + np.average(np.maximum(x - u, 0), weights=weights) / (1 - level) for u in x)
    assert fr.superquantile(x, level, weights) == pytest.approx(formula, abs=1e-12)


def test_a_level_whose_product_rounds_upwards_keeps_its_rank():
    assert fr.quantile(np.arange(1, 101), [0.07, 0.5]).tolist() == [7, 50]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 90), "write 0.9"),
        (([], 0.5), "at least one"),
        (([1, np.nan], 0.5), "row 1"),
        (([1], 0.5, [0]), "zero"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fr.quantile(*arguments)


def test_a_lower_tail_is_the_mean_of_the_lowest_values():
    x = np.random.default_rng(0).permutation(100).astype(float)
    assert fr.superquantile(x, [0.05, 0.025, 1], tail="lower") == pytest.approx([2, (0 + 1 + 2 / 2) / 2.5, 49.5])
    assert fr.superquantile([1, 2, 3], 0.5, [1, 3, 4], tail="lower") == pytest.approx(1.75)
    with pytest.raises(ValueError, match="level"):
        fr.superquantile(x, 0, tail="lower")
