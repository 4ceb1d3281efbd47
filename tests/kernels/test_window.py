"""The stored directions of flexible conjugate gradients."""

import numpy as np
from kernel_cases import M, N, assert_close

from skkaczmarz._kernels.window import extend


def test_directions_become_orthonormal_or_zero(instruction_set, rng):
    A, directions = rng.standard_normal((M, N)), rng.standard_normal((2, 4, N))
    directions[1, 3] = directions[1, 0] - 2 * directions[1, 2]
    H = A.T @ A
    images = directions @ H
    curvatures = (directions * images).sum(axis=2)
    curvatures[0, 1] *= 1e12  # so little is left of this one that it must be rounding
    window = np.empty((2, 2, 4, N))
    extend(window, 0, directions, images, curvatures)
    assert_close(window, [directions, images])
    assert_close(images, directions @ H)
    overlaps = directions @ images.swapaxes(1, 2)
    assert_close(overlaps, [np.diag([1, 0, 1, 1]), np.diag([1, 1, 1, 0])])


def test_a_full_window_forgets_its_oldest_direction(instruction_set, rng):
    window, directions = np.empty((2, 1, 2, N)), rng.standard_normal((3, 1, 1, N))
    for k, direction in enumerate(directions):
        extend(window, k, direction, direction.copy())
    assert_close(window[0, 0], directions[[2, 1], 0, 0])
    assert_close(directions[:, 0, 0] @ directions[2, 0, 0], [0, 0, 1])
