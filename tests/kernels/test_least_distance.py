"""The shortest point within half-spaces, judged by its optimality conditions."""

import numpy as np
import pytest
from scipy.optimize import nnls

from skkaczmarz._kernels.least_distance import LeastDistance


@pytest.mark.parametrize("spread", [1, 1e-7])
@pytest.mark.parametrize("shape", [(30, 1), (40, 5), (25, 20)])
def test_reaches_the_shortest_point(instruction_set, rng, shape, spread):
    normals = rng.standard_normal(shape) * np.geomspace(1, spread, shape[1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inside = 5 * rng.standard_normal(shape[1])
    offsets = spread * rng.random(shape[0]) - normals @ inside
    t, active = LeastDistance(normals).solve(offsets, 1e-13, 1000)
    values = offsets + normals @ t
    assert values.min() > -1e-12 and abs(values[active]).max() < 1e-12
    assert nnls(normals[active].T, t)[1] < 1e-7 * np.linalg.norm(t)


def test_contradictory_constraints_end_with_a_violation():
    normals, offsets = np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0])
    t, _ = LeastDistance(normals).solve(offsets, 0.0, 1000)
    assert (offsets + normals @ t).min() <= -1
