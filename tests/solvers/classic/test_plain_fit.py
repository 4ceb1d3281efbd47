"""The paper's iterations as the solver of an estimator."""

import numpy as np
from numpy.testing import assert_allclose

from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.classic.fit import solve_plainly
from skkaczmarz._solvers.progress import Progress


def test_each_target_has_its_own_support_size(rng):
    X, Y = rng.standard_normal((200, 20)), rng.standard_normal((200, 3))
    coef = np.arange(20.0) * (np.arange(20) % 7 == 1)
    Y[:, 0] = X @ coef
    design = Design.measure(MemoryStore(X, Y, None, 1), alpha=0, fit_intercept=True)
    found = solve_plainly(design, np.array([8, 2, 5]), Progress(30, 1e-9), rng).coef
    assert np.count_nonzero(found, axis=1).tolist() == [8, 2, 5]
    assert_allclose(found[0], coef, atol=1e-6)
