"""The highest scores, against a stable sort."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skkaczmarz._kernels.largest import top_indices


@pytest.mark.parametrize("count", [-1, 0, 1, 7, 80, 200])
def test_the_highest_come_first_and_rounding_breaks_no_tie(count, rng):
    coarse = rng.integers(1, 30, 100).astype(float)
    coarse[::9], coarse[5], coarse[6] = -np.inf, np.inf, np.nan
    order = np.argsort(-coarse, kind="stable")
    found = top_indices(coarse * (1 + 1e-12 * rng.random(100)), count)
    assert_array_equal(found, order[coarse[order] > -np.inf][: max(count, 0)])
