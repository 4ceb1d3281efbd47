"""Run one of the exact solvers that need an environment of their own, for exact.py.

    python exact_peers.py PEER PROBLEM.npz

prints, as its last line, the processor seconds and the support. At the cap on those
seconds, a signal ends it. L0BnB and El0ps charge for each column instead of fixing the
size, and want a bound on the coefficients.
"""

import signal
import sys
import time
from importlib import import_module

import numpy as np

# A peer may stop when its bound is within this fraction of its best objective.
GAP = 1e-4


def okridge(X, y, size, alpha, charge, bound):
    from okridge.tree import BNBTree

    # It needs a penalty, so it gets a negligible one where there is none.
    tree = BNBTree(X, y, lambda2=alpha or 1e-8)
    return tree.solve(size, gap_tol=GAP)[1]


def l0bnb(X, y, size, alpha, charge, bound):
    from l0bnb import BNBTree

    return BNBTree(X, y).solve(charge / 2, alpha / 2, bound, GAP).beta


def el0ps(X, y, size, alpha, charge, bound):
    from el0ps.datafit import Leastsquares
    from el0ps.penalty import BigmL2norm
    from el0ps.solver import BnbSolver

    solver, penalty = BnbSolver(relative_gap=GAP), BigmL2norm(bound, alpha / 2)
    return solver.solve(Leastsquares(y), penalty, X, charge / 2).x


def main():
    solve = {"okridge": okridge, "l0bnb": l0bnb, "el0ps": el0ps}[sys.argv[1]]
    with np.load(sys.argv[2]) as file:
        X, y = file["X"], file["y"]
        keys = "cap", "size", "alpha", "charge", "bound"
        cap, *problem = (file[key].item() for key in keys)
    # Neither imports nor Numba's compilation are timed.
    if solve is okridge:
        import_module("okridge.tree")
    else:
        solve(X[:, :12].copy(), y, *problem)
    signal.setitimer(signal.ITIMER_PROF, cap)
    start = time.process_time()
    coef = solve(X, y, *problem)
    print(f"\n{time.process_time() - start}", *coef.nonzero()[0])


if __name__ == "__main__":
    main()
