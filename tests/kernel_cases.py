"""Sizes and the tolerance of the tests of the kernels."""

from numpy.testing import assert_allclose

# Both leave a remainder after every width of vector, group of rows and tile.
M, N = 31, 139


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)
