"""The stored directions of flexible conjugate gradients."""

import numpy as np
from kernel_cases import M, N, assert_close

from skkaczmarz._kernels.window import store_new_part


def test_stored_directions_are_orthonormal_or_zero(instruction_set, rng):
    A, directions = rng.standard_normal((M, N)), rng.standard_normal((4, 2, N))
    H, pairs = A.T @ A, np.empty((2, 2, 4, N))
    directions[3, 1] = directions[0, 1] - 2 * directions[2, 1]
    for k, direction in enumerate(directions):
        store_new_part(direction, direction @ H, pairs, k, k)
    assert_close(pairs[1], pairs[0] @ H)
    overlaps = pairs[0] @ pairs[1].swapaxes(1, 2)
    assert_close(overlaps, [np.eye(4), np.diag([1, 1, 1, 0])])
