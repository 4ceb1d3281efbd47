"""The tables of the recovery benchmark that take the search apart, by kind of start."""

import time
from functools import partial

import numpy as np
from problems.recovery import WIDE_SETS, load, plant, standardised, synthetic
from problems.selection import cell_lines, load_table
from skkaczmarz._solvers.search.proposals import at_random, by_vamp
from timing import print_header, print_row

from skkaczmarz import SparseKaczmarzRegressor
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.progress import Progress
from skkaczmarz._solvers.search.local_search import local_search
from skkaczmarz._solvers.search.problem import Options
from skkaczmarz._solvers.search.solve import prepare
from skkaczmarz._solvers.search.srk import LONG_SCHEDULE, SHORT_SCHEDULE, by_srk
from skkaczmarz._solvers.search.starts import propose
from skkaczmarz._solvers.search.working_set import refit_and_prune

PROPOSERS = {
    "Short SRK": partial(by_srk, SHORT_SCHEDULE, None),
    "Long SRK": partial(by_srk, LONG_SCHEDULE, None),
    "Random": at_random,
}


def new_problem(X, y, size, rng):
    store = MemoryStore(X, y[:, np.newaxis], None)
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    options = Options(np.zeros(X.shape[1], bool), False, False, None, 1)
    defaults = SparseKaczmarzRegressor()
    progress = Progress(defaults.max_iter, defaults.tol)
    return prepare(design, size, options, progress, rng).problem(np.array([0]), size)


def least_objective(X, y, size, proposer, seconds, rng, goal=0.0):
    """Repeat one kind of start with its swaps; only those that end in time count."""
    problem, least = new_problem(X, y, size, rng), 1.0
    deadline = time.perf_counter() + seconds
    while least > goal:
        found = local_search(problem, propose(problem, proposer, rng)).subset
        if time.perf_counter() > deadline and least < 1:
            break
        least = min(least, found.objective)
    return least


def planted_starts(seeds):
    """The fraction of problems that get a fit as good as the true support gives."""
    proposers = {**PROPOSERS, "VAMP": by_vamp}
    print_header("Starts at equal time", "X", "Support", "SNR", "Time, ms", *proposers)

    def in_real(name, rng):
        X = standardised(load(f"wide_{name}")[0])
        return X, *plant(X, np.ones(5), 100, rng)

    rows = [
        (
            (f"{m}×{n:,}", f"{k} {kind}", snr),
            ms,
            partial(synthetic, m, n, 0, k, kind, snr),
        )
        for m, n, k, kind, snr, ms in [
            (100, 400, 35, "Gaussian", np.inf, 10),
            (100, 400, 25, "±1", np.inf, 10),
            (100, 400, 20, "±1", 20, 5),
            (200, 1000, 48, "±1", np.inf, 40),
        ]
    ]
    for name in "riboflavin", "leukemia", "gasoline":
        rows.append(((name, "5 ±1", 100), 10, partial(in_real, name)))
    for label, ms, make in rows:
        found = np.zeros(len(proposers))
        for seed in seeds:
            rng = np.random.default_rng(seed)
            X, y, coef = make(rng)
            (support,) = coef.nonzero()
            truth = refit_and_prune(new_problem(X, y, len(support), rng), support)
            goal = truth.objective * (1 + 1e-6) + 1e-13
            for column, proposer in enumerate(proposers.values()):
                least = least_objective(
                    X, y, len(support), proposer, ms / 1e3, rng, goal
                )
                found[column] += least <= goal
        print_row(*label, ms, *(f"{count / len(seeds):.2f}" for count in found))


def real_starts(seeds):
    """Each kind gets the time of the default fit. One seed is used of every ten."""
    title = "Residual sum of squares over the default fit's, at equal time"
    print_header(title, "Table", "k", *PROPOSERS, "Default fits won by SRK")
    tables = {name: load(f"wide_{name}") for name in WIDE_SETS}
    tables |= {"NCI60": cell_lines(), "tecator": load("tall_tecator")}
    tables["Hitters"] = load_table("ISLR", "Hitters", "Salary")
    for name, (X, y) in tables.items():
        for size in (5, 10, 20) if min(X.shape) >= 60 else (5, 10):
            logs, n_won = [], 0
            for seed in seeds[::10]:
                model = SparseKaczmarzRegressor(size, random_state=seed)
                begun = time.perf_counter()
                model.fit(X, y)
                seconds, rng = time.perf_counter() - begun, np.random.default_rng(seed)
                found = [
                    least_objective(X, y, size, proposer, seconds, rng)
                    for proposer in PROPOSERS.values()
                ]
                logs.append(np.log(np.divide(found, 1 - model.score(X, y))))
                n_won += model.start_ == "srk"
            ratios = (f"{ratio:.2f}" for ratio in np.exp(np.mean(logs, axis=0)))
            print_row(name, size, *ratios, f"{n_won} of {len(logs)}")
