"""The problems of Mansour and Yılmaz (2013): sparse solutions, and no noise."""

from typing import NamedTuple

import numpy as np

N_RUNS = 20


class Problem(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    seed: int  # for the solver

    def error(self, estimate):
        return np.linalg.norm(estimate - self.x) / np.linalg.norm(self.x)

    def on_true_support(self):
        return self._replace(A=self.A[:, self.x != 0], x=self.x[self.x != 0])


def paper_problems(shape, k, *, signs=False):
    """Yield Gaussian systems whose solutions have k Gaussian, or ±1, entries."""
    for run in range(N_RUNS):
        rng = np.random.default_rng([k, run])
        A, x = rng.standard_normal(shape), np.zeros(shape[1])
        x[rng.choice(len(x), k, replace=False)] = rng.standard_normal(k)
        x = np.sign(x) if signs else x
        yield Problem(A, A @ x, x, run)
