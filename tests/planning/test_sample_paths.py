import numpy as np
import pytest
from scipy import special

from fractile.demand.fit.moving.persistence import error_correlations
from fractile.demand.model import fit_of
from fractile.planning.value.sample_paths import PATHS, path_ranks
from supplied_shops import model, shop


def test_each_period_has_every_rank_once_and_the_correlations_of_its_process():
    ranks = path_ranks(np.array([[0, 0], [0, 0.7], [0.3, 0]]), 120).reshape(3, 120, PATHS)
    assert (np.sort(ranks) == np.arange(PATHS)).all()
    independent, fading, lasting = (np.corrcoef(special.ndtri((one[:60] + 0.5) / PATHS)) for one in ranks)
    assert np.abs(independent - np.eye(60)).max() < 0.04
    assert fading[30, 31:35] == pytest.approx(0.7 ** np.arange(1, 5), abs=0.02)
    assert lasting[0, 10] == pytest.approx(0.3 / np.sqrt(1 + 10 * 0.3**2), abs=0.02)
    assert (path_ranks(np.array([[0, 0.7]]), 5).ravel() == ranks[1, :5].ravel()).all()


def test_errors_persist_as_those_of_the_history_did():
    independent, persistent = (
        error_correlations(fit_of(model().fit(shop(30, 300, level=200, fading=fading))).fit.level).mean(axis=0)
        for fading in (0, 0.6)
    )
    assert np.abs(independent).max() < 0.05
    assert 0.4 < persistent[0] < 0.65
    assert persistent[0] > persistent[2] + 0.05
