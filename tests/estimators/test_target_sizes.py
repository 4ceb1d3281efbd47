"""One support size for each target."""

import numpy as np
import pandas as pd
import pytest
from helpers import noisy_problem
from numpy.testing import assert_allclose, assert_array_equal

from skkaczmarz import SparseKaczmarzRegressor

X, y = noisy_problem(200, 12)
Y = np.column_stack([X[:, 5:9] @ [4, 3, 2, 1] + 0.1 * np.sin(y), y])


def subset(size, **options):
    return SparseKaczmarzRegressor(size, random_state=0, **options)


def separately(sizes, **options):
    fits = (
        subset(size, **options).fit(X, y) for size, y in zip(sizes, Y.T, strict=True)
    )
    return [fit.coef_ for fit in fits]


@pytest.mark.parametrize("container", [list, tuple, np.array, pd.Series])
@pytest.mark.parametrize(
    "options", [{}, {"always_include": [11], "alpha": 2.0}], ids=str
)
def test_each_target_is_fitted_at_its_own_size(container, options):
    model = subset(container([2, 4]), **options).fit(X, Y)
    assert_array_equal(model.support_size_, np.array([2, 4]), strict=True)
    assert_array_equal(model.support_.sum(axis=1), [2, 4])
    assert_allclose(model.coef_, separately([2, 4], **options), atol=1e-10)


def test_sizes_are_clipped_and_one_size_stays_an_integer():
    assert_array_equal(subset([10**30, 1]).fit(X, Y).support_size_, [12, 1])
    assert type(subset(np.int8(2)).fit(X, Y).support_size_) is int
    assert subset([3]).fit(X, y).support_.shape == (12,)


def test_a_warm_start_takes_new_sizes():
    model = subset([4, 1], warm_start=True).fit(X, Y)
    model.set_params(support_size=[2, 4]).fit(X, Y)
    assert_allclose(model.coef_, separately([2, 4]), atol=1e-10)


def test_the_plain_solver():
    coef = np.zeros((2, 12))
    coef[0, 0], coef[1, 4:8] = 1, [1, 2, 3, 4]
    model = subset([2, 6], solver="plain").fit(X, X @ coef.T)
    assert_allclose(model.coef_, coef, atol=1e-8)
    assert (model.support_.sum(axis=1) <= [2, 6]).all()


def test_a_stream():
    model = subset([2, 4])
    for rows in np.split(np.arange(200), 4):
        model.partial_fit(X[rows], Y[rows])
    assert_array_equal(model.support_size_, [2, 4])
    assert_allclose(model.coef_, separately([2, 4]), atol=1e-8)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ([2, 2], {"joint_support": True}, "joint_support.*one integer"),
        ([2], {}, "1 entries, but y has 2"),
        (range(1, 10**30), {}, "but y has 2"),
        ([], {}, "0 entries"),
        ([2, -1], {}, "support_size must be an integer of at least 0, got -1"),
        ([2, 1.5], {}, "got 1.5"),
        ([2, None], {}, "got None"),
        ([True, 2], {}, "got True"),
        (np.ones((2, 1), int), {}, "support_size must be a vector"),
        ([3, 1], {"always_include": [0, 1]}, "count towards"),
    ],
)
def test_bad_sizes_are_named(method, sizes, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(subset(sizes, **options), method)(X, Y)
