"""Rows drawn by their weights."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skkaczmarz._kernels.sampling import Sampler


@pytest.mark.parametrize(
    "sampling_weights", [[1], [0, 1, 0], [0, 5, 1, 0, 0, 3, 1e-30, 1, 0]]
)
def test_sampler_frequencies(rng, sampling_weights):
    fractions, count = np.divide(sampling_weights, np.sum(sampling_weights)), 100_000
    counts = np.bincount(
        Sampler(sampling_weights).draw(count, rng), minlength=len(sampling_weights)
    )
    deviations = np.sqrt(count * fractions * (1 - fractions))
    assert (abs(counts - count * fractions) <= 4 * deviations).all()


def test_dealt_indices_keep_to_the_weights_in_a_random_order(rng):
    sampling_weights, count = rng.random(50) * (np.arange(50) % 7 > 0), 10_000
    dealt = Sampler(sampling_weights).deal(count, rng)
    counts = np.bincount(dealt, minlength=50)
    assert abs(counts - count * sampling_weights / sampling_weights.sum()).max() < 2
    assert not counts[sampling_weights == 0].any()
    assert abs(np.corrcoef(dealt, np.arange(count))[0, 1]) < 0.04
    assert abs(np.corrcoef(dealt[1:], dealt[:-1])[0, 1]) < 0.04


def test_sampler_inverts_the_distribution_function(rng):
    sampling_weights = rng.lognormal(0, 3, 500)
    uniforms = np.random.default_rng(1).random(5000)
    expected = np.searchsorted(
        np.cumsum(sampling_weights) / sampling_weights.sum(), uniforms, "right"
    )
    assert_array_equal(
        Sampler(sampling_weights).draw(5000, np.random.default_rng(1)), expected
    )


@pytest.mark.parametrize("sampling_weights", [[0, 0], [1, np.inf], [np.nan]])
def test_sampler_refuses_a_useless_total(sampling_weights):
    with pytest.raises(ValueError, match="positive, finite sum"):
        Sampler(sampling_weights)
