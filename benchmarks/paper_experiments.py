"""Each method's error on the problems of Mansour and Yılmaz (2013)."""

import numpy as np
import spgl1
from problems.paper import paper_problems
from scipy.sparse.linalg import aslinearoperator

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz

RECOVERED = 1e-6  # relative error
WIDE = (100, 400)
WIDE_STEPS = 40_000
# SPGL1's default tolerances would stop it short of RECOVERED.
SPGL1_TOLERANCES = dict.fromkeys(("bp_tol", "ls_tol", "opt_tol"), 1e-12)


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
    """Allow one iteration per m steps. SPGL1 has no callback, so it is rerun."""
    A, b = aslinearoperator(problem.A), problem.b
    # spgl1 0.0.3 calls np.isreal(A).all(), which on NumPy 2.5 needs this attribute.
    A.imag = np.float64(0)
    estimates = (
        spgl1.spg_bp(A, b, iter_lim=int(limit), **SPGL1_TOLERANCES)[0]
        for limit in steps[1:] // len(b)
    )
    return [1.0, *map(problem.error, estimates)]


def plain_srk(A, b, k, seed):
    # In the paper's three wide experiments, k̂ exceeds k by 15, 20 and 12.
    return sparse_randomized_kaczmarz(
        A, b, k + 15, max_steps=WIDE_STEPS, random_state=seed
    ).x


def count_recoveries(method, k, signs):
    return sum(
        problem.error(method(problem.A, problem.b, k, problem.seed)) <= RECOVERED
        for problem in paper_problems(WIDE, k, signs=signs)
    )
