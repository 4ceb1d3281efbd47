"""What the sweeps contribute on large sparse and on wide data.

    python benchmarks/sweep_ablation.py

Without projections, each problem is left to conjugate gradients with a diagonal
preconditioner, until their gradient is as small as ours. They work on AᵀA or, for wide
data, on A Aᵀ. An iteration reads X twice, as a sweep does. They are not asked for the
answer of least norm, and nobody checks or standardises their input.
"""

from functools import partial
from unittest import mock

import numpy as np
from problems import structured as problems
from problems.speed import gaussian_regression
from scipy.sparse.linalg import LinearOperator, cg
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import KaczmarzRegressor
from skkaczmarz._solvers.contract import Budget

# The problem, alpha, and whether it takes the sweeps over rows.
CASES = {
    "128×128 scan, 90 angles, alpha 3": (problems.scan, 3, False),
    "ratings, alpha 1": (problems.ratings, 1, False),
    "evaluations, alpha 1": (problems.evaluations, 1, False),
    "word counts, alpha 0": (problems.word_counts, 0, True),
    "500×20,000": (partial(gaussian_regression, 500, 20_000), 0, True),
}


def solve_without_projections(A, right, alpha, atol):
    """Solve (AᵀA + alpha I) x = right, and return the number of iterations."""
    n, transposed, iterations = A.shape[1], A.T, []
    diagonal = (A * A).sum(axis=0) + alpha
    H = LinearOperator((n, n), lambda x: transposed @ (A @ x) + alpha * x, dtype=float)
    jacobi = LinearOperator((n, n), lambda r: r / diagonal, dtype=float)
    cg(H, right, rtol=0, atol=atol, M=jacobi, callback=lambda _: iterations.append(1))
    return len(iterations)


def run(name, make, alpha, by_rows):
    X, y = make()[:2]
    model = KaczmarzRegressor(alpha=alpha, fit_intercept=False, random_state=0)
    count = Budget.count_sweeps
    with mock.patch.object(
        Budget, "count_sweeps", autospec=True, side_effect=count
    ) as spy:
        residual = y - model.fit(X, y).predict(X)
    n_sweeps = sum(call.args[1] for call in spy.mock_calls)
    A, right, left = X.T, y, residual
    if not by_rows:
        A, right, left = X, X.T @ y, X.T @ residual - alpha * model.coef_
    plain = partial(solve_without_projections, A, right, alpha, np.linalg.norm(left))
    seconds, (_, n_iterations) = time_in_turn([partial(model.fit, X, y), plain], 3)
    print_row(name, n_sweeps, n_iterations, f"{median_ratio(seconds, 1, 0):.2g}×")


if __name__ == "__main__":
    print(describe_hardware())
    print_header("With sweeps and without", "Problem", "Sweeps", "Without", "Faster by")
    for name, case in CASES.items():
        run(name, *case)
