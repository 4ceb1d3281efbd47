"""The stored directions of flexible conjugate gradients."""

import numpy as np
from kernel_cases import M, N, assert_close

from skkaczmarz._kernels.window import orthonormalise


def test_directions_become_orthonormal_or_zero(instruction_set, rng):
    A, directions = rng.standard_normal((M, N)), rng.standard_normal((2, 4, N))
    directions[1, 3] = directions[1, 0] - 2 * directions[1, 2]
    H = A.T @ A
    images = directions @ H
    curvatures = (directions * images).sum(axis=2)
    curvatures[0, 1] *= 1e12  # so little is left of this one that it must be rounding
    orthonormalise(directions, images, curvatures)
    assert_close(images, directions @ H)
    overlaps = directions @ images.swapaxes(1, 2)
    assert_close(overlaps, [np.diag([1, 0, 1, 1]), np.diag([1, 1, 1, 0])])
