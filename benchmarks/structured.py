"""Whole fits on scans, factors, texts and spectra, each beside its fastest peer.

python benchmarks/structured.py [--turns N] [words in the names of the rows to run]
"""

import argparse
import os
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from problems import structured as problems
from problems.recovery import load
from scipy.optimize import minimize, nnls
from scipy.sparse.linalg import lsqr
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from timing import (
    describe_hardware,
    median_ratio,
    peak_bytes,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import KaczmarzRegressor

# Our objective may exceed the peer's by this fraction.
SAME_OBJECTIVE = 1e-8


def by_lbfgsb(A, b, alpha):
    def objective_and_gradient(x):
        residual = A @ x - b
        return residual @ residual + alpha * x @ x, 2 * (A.T @ residual + alpha * x)

    n, options = (
        A.shape[1],
        {"ftol": 1e-15, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5},
    )
    bounds = [(0, None)] * n
    found = minimize(
        objective_and_gradient,
        np.zeros(n),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    )
    return found.x, 0.0


def by_lsqr(A, b, alpha):
    return lsqr(A, b, damp=alpha**0.5, atol=1e-12, btol=1e-12)[0], 0.0


def by_nnls(A, Y, alpha):
    return np.array([nnls(A, y)[0] for y in Y.T]), 0.0


def by_estimator(model, X, y, alpha=None):
    model.fit(X, y)
    return model.coef_, model.intercept_


class Case(NamedTuple):
    name: str
    make: object
    options: dict
    peer_name: str
    peer: object


def scan_cases(side, n_angles, alpha):
    name, options = (
        f"{side}×{side} scan, {n_angles} angles, alpha {alpha}",
        {"alpha": alpha, "fit_intercept": False},
    )
    make = partial(problems.scan, side, n_angles)
    yield Case(name, make, options, "lsqr", by_lsqr)
    yield Case(
        f"{name}, positive", make, options | {"positive": True}, "L-BFGS-B", by_lbfgsb
    )


def factor_case(make, alpha, tol=1e-10):
    peer = (
        Ridge(alpha, solver="sparse_cg", tol=tol)
        if alpha
        else LinearRegression(tol=tol)
    )
    name = f"{make.__name__.replace('_', ' ')}, alpha {alpha}"
    return Case(
        name, make, {"alpha": alpha}, type(peer).__name__, partial(by_estimator, peer)
    )


def film_reviews():
    return load("text_movie_polarity")


CASES = [
    *scan_cases(128, 90, 3),
    *scan_cases(128, 180, 10),
    *scan_cases(256, 180, 10),
    *(
        factor_case(make, alpha)
        for make in (problems.ratings, problems.evaluations)
        for alpha in (1, 0)
    ),
    factor_case(problems.payroll, 0, tol=1e-12),
    factor_case(problems.word_counts, 0.01),
    *([factor_case(film_reviews, 0.01)] if os.environ.get("SKKACZMARZ_DATA") else []),
    Case(
        "two factors, positive",
        problems.two_factors,
        {"positive": True},
        "Ridge",
        partial(by_estimator, Ridge(1e-9, positive=True, tol=1e-12)),
    ),
    Case(
        "spectra, positive",
        problems.spectra,
        {"positive": True, "fit_intercept": False},
        "nnls",
        by_nnls,
    ),
]


def run(case, n_turns):
    (X, y), alpha = case.make()[:2], case.options.get("alpha", 0)
    ours = partial(
        by_estimator, KaczmarzRegressor(random_state=0, **case.options), X, y
    )
    seconds, fits = time_in_turn([ours, partial(case.peer, X, y, alpha)], n_turns)
    own, peers = (
        np.sum((y - X @ coef.T - intercept) ** 2) + alpha * np.sum(coef**2)
        for coef, intercept in fits
    )
    if own > peers * (1 + SAME_OBJECTIVE):
        raise SystemExit(f"{case.name}: our objective is {own / peers - 1:.1e} higher.")
    size = (
        X.nbytes + y.nbytes
        if isinstance(X, np.ndarray)
        else X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    )
    print_row(
        case.name,
        f"{X.shape[0]:,}×{X.shape[1]:,}",
        case.peer_name,
        *(f"{median:.2g}" for median in np.median(seconds, axis=0)),
        f"{median_ratio(seconds, 1, 0):.2g}×",
        f"{peak_bytes(ours) / size:.2g}×",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("error", "KaczmarzRegressor", ConvergenceWarning)
    print(describe_hardware())
    print_header(
        "Structured problems",
        "Problem",
        "Shape",
        "Peer",
        "Ours (s)",
        "Peer (s)",
        "Faster by",
        "Memory",
    )
    for case in CASES:
        if any(word in case.name for word in arguments.words):
            run(case, arguments.turns)
