"""The problems of Mansour and Yılmaz (2013), and each method's error on them."""

from typing import NamedTuple

import numpy as np
import spgl1

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz

N_RUNS = 20
RECOVERED = 1e-6  # relative error
WIDE = (100, 400)
WIDE_STEPS = 40_000
# SPGL1's default tolerances would stop it short of RECOVERED.
SPGL1_TOLERANCES = dict.fromkeys(("bp_tol", "ls_tol", "opt_tol"), 1e-12)


class Problem(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    seed: int  # for the solver

    def error(self, estimate):
        return np.linalg.norm(estimate - self.x) / np.linalg.norm(self.x)

    def on_true_support(self):
        return self._replace(A=self.A[:, self.x != 0], x=self.x[self.x != 0])


def problems(shape, k, *, signs=False):
    """Yield Gaussian systems whose solutions have k Gaussian, or ±1, entries."""
    for run in range(N_RUNS):
        rng = np.random.default_rng([k, run])
        A, x = rng.standard_normal(shape), np.zeros(shape[1])
        x[rng.choice(len(x), k, replace=False)] = rng.standard_normal(k)
        x = np.sign(x) if signs else x
        yield Problem(A, A @ x, x, run)


def kaczmarz_errors(problem, steps, support_size=None):
    """Return the error of RK, or of SRK, after each of the evenly spaced steps."""
    errors = [1.0]
    options = {
        "max_steps": int(steps[-1]),
        "check_every": int(steps[1]),
        "rtol": 0,
        "callback": lambda x: errors.append(problem.error(x)),
        "random_state": problem.seed,
    }
    if support_size is None:
        randomized_kaczmarz(problem.A, problem.b, **options)
    else:
        sparse_randomized_kaczmarz(problem.A, problem.b, support_size, **options)
    return errors


def spgl1_errors(problem, steps):
    """Allow one iteration per m steps. With no callback, each point is a new run."""
    A, b = problem.A, problem.b
    estimates = (
        spgl1.spg_bp(A, b, iter_lim=int(limit), **SPGL1_TOLERANCES)[0]
        for limit in steps[1:] // len(A)
    )
    return [1.0, *map(problem.error, estimates)]


def plain_srk(A, b, k, seed):
    # The slack of the paper's three wide experiments is 15, 20 and 12.
    return sparse_randomized_kaczmarz(
        A, b, k + 15, max_steps=WIDE_STEPS, random_state=seed
    ).x


def count_recoveries(method, k, signs):
    return sum(
        problem.error(method(problem.A, problem.b, k, problem.seed)) <= RECOVERED
        for problem in problems(WIDE, k, signs=signs)
    )
