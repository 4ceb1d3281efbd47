"""Parts of the Gram matrix, against the product itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from subsets import FORMATS

from skkaczmarz import SparseKaczmarzRegressor
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design import gram
from skkaczmarz._design.design import Design


@FORMATS
@pytest.mark.parametrize("shape", [(300, 140), (20, 400)])
@pytest.mark.parametrize("offset", [0.5, 1e6])
def test_gram_gives_the_same_values_by_every_route(stored, shape, offset, rng):
    X, weights = rng.standard_normal(shape) + offset, rng.integers(3, size=shape[0])
    model = SparseKaczmarzRegressor(alpha=2.0)
    design = model._read_training_data(stored(X), X[:, 0], weights).design
    centred = X - np.average(X, axis=0, weights=weights)
    H = centred.T * weights @ centred + 2 * np.eye(shape[1])
    H /= np.sqrt(np.outer(H.diagonal(), H.diagonal()))
    parts = gram.Gram(design)
    for width in (3, 12, 12, 40, 120, 120, 3):
        columns = rng.permutation(shape[1])[:width]
        assert_allclose(parts.block(columns), H[np.ix_(columns, columns)], atol=1e-12)
        assert_allclose(parts.rows(columns), H[columns], atol=1e-12)

    assert_allclose(parts.whole(), H, atol=1e-12)


def test_all_of_a_wide_gram_matrix_is_formed_in_parts(rng):
    X, y = rng.standard_normal((9, 2100)), rng.standard_normal((9, 1))
    design = Design.measure(MemoryStore(X, y, None), alpha=0.0, fit_intercept=True)
    assert np.abs(gram.Gram(design).whole() - np.corrcoef(X.T)).max() < 1e-13
