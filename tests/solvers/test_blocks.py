import numpy as np
import pytest

from fractile.solvers.blocks import Blocks


def test_blocks_give_what_the_whole_matrices_give():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5, 30, 12)) * (rng.random((5, 1, 12)) < 0.4)
    diagonal, vectors = rng.uniform(1, 2, (5, 12)), rng.normal(size=(5, 12))
    whole, blocks = x.mT @ x + diagonal[:, None] * np.eye(12), Blocks.of(x.mT @ x).plus_diagonal(diagonal)
    assert blocks.inner.shape[1] < 12
    assert blocks.inverse().whole() == pytest.approx(np.linalg.inv(whole))
    assert blocks.solve(vectors) == pytest.approx(np.linalg.solve(whole, vectors[..., None])[..., 0])
    assert blocks.between(vectors, diagonal) == pytest.approx(np.einsum("gi,gij,gj->g", vectors, whole, diagonal))
    assert blocks.log_determinant() == pytest.approx(np.linalg.slogdet(whole)[1])
    assert blocks.diagonal() == pytest.approx(np.einsum("gii->gi", whole))
