"""How good the chosen supports are, beside OMP, abess and basis pursuit.

    python benchmarks/recovery.py [TABLE ...] [--seeds 40] [--first-seed 0]

prints Markdown tables. Those on real data read the folder named by SKKACZMARZ_DATA.
"""

import argparse
import time
import warnings
from functools import partial

import abess
import numpy as np
from problems.recovery import (
    MAX_EXHAUSTIVE_COLUMNS,
    WIDE_SETS,
    exhaustive_optima,
    image_patches,
    is_recovered,
    load,
    overcomplete_cosines,
    planted,
    power_law,
    regression_sets,
    small_tables,
    standardised,
    synthetic,
    thin_columns,
)
from scipy.optimize import linprog
from sklearn.linear_model import (
    LinearRegression,
    OrthogonalMatchingPursuit,
    OrthogonalMatchingPursuitCV,
    orthogonal_mp_gram,
)
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from timing import (
    describe_hardware,
    median_ratio,
    print_header,
    print_row,
    time_in_turn,
)

from skkaczmarz import SparseKaczmarzRegressor, SparseKaczmarzRegressorCV
from skkaczmarz._data.memory import MemoryStore
from skkaczmarz._design.design import Design
from skkaczmarz._solvers.progress import Progress
from skkaczmarz._solvers.search.local_search import local_search
from skkaczmarz._solvers.search.solve import Options, Search
from skkaczmarz._solvers.search.srk import LONG_SCHEDULE, SHORT_SCHEDULE, by_srk
from skkaczmarz._solvers.search.starts import at_random

# Residual sums of squares within this factor count as equal.
SAME = 1 + 1e-8


def ours(X, y, size, seed):
    return SparseKaczmarzRegressor(size, random_state=seed).fit(X, y).coef_


def omp(X, y, size, seed):
    return OrthogonalMatchingPursuit(n_nonzero_coefs=size).fit(X, y).coef_


def splicing(X, y, size, seed):
    return abess.LinearRegression(support_size=[size]).fit(X, y).coef_


def basis_pursuit(X, y, size, seed):
    """Solve min ‖x‖₁ subject to X x = y as a linear programme."""
    costs, options = np.ones(2 * X.shape[1]), {"presolve": False}
    parts = linprog(costs, A_eq=np.hstack([X, -X]), b_eq=y, options=options).x
    return np.subtract(*np.split(parts, 2))


METHODS = {"Ours": ours, "OMP": omp, "abess": splicing}


def fraction_found(found, coef):
    return np.mean(found[coef != 0] != 0)


def relative_error(found, coef):
    return np.linalg.norm(found - coef) / np.linalg.norm(coef)


def residual_squares(X, y, coef):
    return len(y) * np.var(y - X @ coef)


def print_means(label, make, size, judge, seeds, methods=METHODS, digits=2):
    """Print each method's mean mark on the problems that ``make`` draws."""
    marks = []
    for seed in seeds:
        X, y, coef = make(np.random.default_rng(seed))
        marks.append([judge(fit(X, y, size, seed), coef) for fit in methods.values()])
    print_row(*label, *(f"{mean:.{digits}f}" for mean in np.mean(marks, axis=0)))


def exhaustive(seeds):
    """The wider tables have one draw of their columns for every ten seeds."""
    title = "Problems solved to the exhaustive optimum, k = 1 to 7"
    print_header(title, "Table", "Problems", *METHODS, "Proved by us")
    hits, sizes = {}, range(1, 8)
    for seed in seeds[::10]:
        for name, X, y in small_tables(np.random.default_rng(seed)):
            if name in hits and X.shape[1] < MAX_EXHAUSTIVE_COLUMNS:
                continue  # It would have all its columns again.
            Z, optima = standardised(X), exhaustive_optima(X, y, sizes)
            for size, least in zip(np.minimum(sizes, Z.shape[1]), optima, strict=True):
                model = SparseKaczmarzRegressor(size, random_state=seed).fit(Z, y)
                fits = model.coef_, omp(Z, y, size, seed), splicing(Z, y, size, seed)
                found = [residual_squares(Z, y, coef) <= SAME * least for coef in fits]
                hits.setdefault(name, []).append([*found, model.optimal_])
    hits["all"] = np.concatenate(list(hits.values()))
    for name, rows in hits.items():
        print_row(name, len(rows), *np.sum(rows, axis=0))


def real(seeds):
    """Ours is the worst of three seeds; the peers draw nothing."""
    sizes = (3, 5, 10)
    title = "Residual sum of squares on real y, over that of the better peer"
    print_header(title, "Set", *(f"k = {size}" for size in sizes))
    for name, X, y in regression_sets(min_columns=sizes[0] + 1):
        Z, ratios = standardised(X), []
        floor = 1e-20 * len(y) * y.var()  # Some sets have an exact fit.
        for size in np.minimum(sizes, Z.shape[1]).tolist():
            own = [residual_squares(X, y, ours(X, y, size, s)) for s in seeds[:3]]
            peers = [residual_squares(Z, y, f(Z, y, size, 0)) for f in (omp, splicing)]
            ratios.append(f"{max(*own, floor) / max(min(peers), floor):.3f}")
        print_row(name, *ratios)


def held_out(seeds):
    """R² of the pooled predictions of five outer folds, one shuffle for 20 seeds."""
    models = {
        "Ours": SparseKaczmarzRegressorCV(random_state=seeds[0]),
        "OMP": OrthogonalMatchingPursuitCV(max_iter=20),
    }

    def score(model, X, y, seed):
        order = np.random.default_rng(seed).permutation(len(y))
        pipeline, X, y = make_pipeline(StandardScaler(), model), X[order], y[order]
        return r2_score(y, cross_val_predict(pipeline, X, y, cv=KFold()))

    print_header("Held-out R² on the wide real sets", "Set", *models)
    for name in WIDE_SETS:
        X, y = load(f"wide_{name}")
        scores = [[score(m, X, y, s) for s in seeds[::20]] for m in models.values()]
        print_row(name, *(f"{np.mean(s):.2f}" for s in scores))


def exact(seeds):
    """The large problems are one for every eight seeds, and too slow for ℓ1."""
    methods = METHODS | {"ℓ1": basis_pursuit}
    print_header("Exact recovery without noise", "X", "Coefficients", "k", *methods)
    for kind, sizes in {"Gaussian": (30, 35, 40), "±1": (20, 25, 30)}.items():
        for size in sizes:
            make = partial(synthetic, 100, 400, 0, size, kind, np.inf)
            label = "100×400", kind, size
            print_means(label, make, size, is_recovered, seeds, methods)
    for kind, size in ("Gaussian", 240), ("±1", 165):
        make = partial(synthetic, 600, 2400, 0, size, kind, np.inf)
        print_means(("600×2,400", kind, size), make, size, is_recovered, seeds[::8])


def noisy(seeds):
    print_header("Fraction of the support found", "X", "AR(1)", "k", "SNR", *METHODS)
    for m, n, correlation, size, snr in [
        (100, 400, 0, 20, 100),
        (100, 400, 0, 10, 2),
        (100, 400, 0, 20, 2),
        (100, 400, 0.9, 10, 20),
        (100, 400, 0.9, 10, 2),
        (200, 1000, 0.8, 20, 20),
        (500, 100, 0.9, 10, 2),
    ]:
        make = partial(synthetic, m, n, correlation, size, "±1", snr)
        label = f"{m}×{n:,}", correlation, size, snr
        print_means(label, make, size, fraction_found, seeds)


def planted_in_real(seeds):
    print_header("Fraction of 5 planted columns found", "X", "SNR", *METHODS)
    for name in WIDE_SETS:
        X = standardised(load(f"wide_{name}")[0])
        for snr in (100, 5):
            make = partial(planted, X, 5, snr)
            print_means((name, snr), make, 5, fraction_found, seeds)


def compressible(seeds):
    print_header("Relative error, power-law signals", "Decay", "SNR", "k", *METHODS)
    for decay, size in [(0.75, 10), (1, 10), (1, 20), (1.5, 20)]:
        for snr in (np.inf, 100):
            make, label = partial(power_law, decay, snr), (decay, snr, size)
            print_means(label, make, size, relative_error, seeds, digits=3)


def thin(seeds):
    """One problem for every eight seeds. OMP gets X dense and standardised."""
    title = "Residual sum of squares over OMP's, 300×100,000 CSR, k = 10, SNR 100"
    print_header(title, "Entries a column", "Median", "Worst")
    for entries in (1, 3, 10):
        ratios = []
        for seed in seeds[::8]:
            X, y = thin_columns(entries, np.random.default_rng(seed))
            own, Z = residual_squares(X, y, ours(X, y, 10, seed)), standardised(X)
            ratios.append(own / residual_squares(Z, y, omp(Z, y, 10, seed)))
        print_row(entries, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


def repeat_start(X, y, support, schedule, seconds, rng):
    """Tell whether one kind of start, with its swaps, fits as well as the support does.

    It runs SRK on the schedule, or draws random subsets if that is None. The first
    start counts, and so do the others that end within the seconds of processor time.
    """
    store, defaults = MemoryStore(X, y[:, np.newaxis], None), SparseKaczmarzRegressor()
    design = Design.measure(store, alpha=0.0, fit_intercept=True)
    options = Options(forced=np.zeros(X.shape[1], bool))
    progress = Progress(defaults.max_iter, defaults.tol)
    search = Search(design, len(support), options, progress, rng)
    problem = search.problem(np.array([0])).with_size(len(support))
    propose = at_random
    if schedule is not None:
        propose = partial(by_srk, search.starts.sample, schedule, None)
    goal = SAME * (1 - LinearRegression().fit(X[:, support], y).score(X[:, support], y))
    deadline, is_first = time.process_time() + seconds, True
    while True:
        proposal = min(propose(problem, rng), key=lambda p: p.subset.objective)
        found = local_search(problem, proposal).subset
        if time.process_time() > deadline and not is_first:
            return False
        if found.exact or found.objective <= goal:
            return True
        is_first = False


def starts(seeds):
    """The fraction of the problems that each kind of start solves in equal time."""
    kinds = {"Short SRK": SHORT_SCHEDULE, "Long SRK": LONG_SCHEDULE, "Random": None}
    print_header("Starts at equal time", "X", "Support", "SNR", "Time, ms", *kinds)
    cases = {
        (f"{m}×{n:,}", f"{k} {kind}", snr, ms): partial(
            synthetic, m, n, 0, k, kind, snr
        )
        for m, n, k, kind, snr, ms in [
            (100, 400, 35, "Gaussian", np.inf, 10),
            (100, 400, 25, "±1", np.inf, 10),
            (200, 1000, 48, "±1", np.inf, 40),
        ]
    }
    for name in "riboflavin", "leukemia", "gasoline":
        X = standardised(load(f"wide_{name}")[0])
        cases[name, "5 ±1", 100, 10] = partial(planted, X, 5, 100)
    for (*label, ms), make in cases.items():
        solved = []
        for seed in seeds:
            X, y, coef = make(rng := np.random.default_rng(seed))
            attempt = partial(repeat_start, X, y, np.flatnonzero(coef))
            solved.append([attempt(kind, ms / 1e3, rng) for kind in kinds.values()])
        print_row(*label, ms, *(f"{mean:.2f}" for mean in np.mean(solved, axis=0)))


def coding(seeds):
    """Patches of a photograph, each on a few atoms of a dictionary."""

    def our_codes(D, Y, size, alpha):
        model = SparseKaczmarzRegressor(size, alpha=alpha, fit_intercept=False)
        return model.set_params(random_state=0).fit(D, Y).coef_.T

    def omp_codes(D, Y, size, alpha):
        return orthogonal_mp_gram(D.T @ D, D.T @ Y, n_nonzero_coefs=size)

    columns = "Dictionary", "Patches", "k", "alpha", "Speed", "Residual norm"
    print_header("Sparse coding, over OMP", *columns, "Largest coefficient", "OMP's")
    for side, n_patches, size, alpha in [
        (8, 2000, 8, 0),
        (8, 2000, 8, 1e-3),
        (16, 500, 16, 0),
    ]:
        D, Y = overcomplete_cosines(side), image_patches(side, n_patches, seeds[0])
        calls = [partial(code, D, Y, size, alpha) for code in (our_codes, omp_codes)]
        seconds, codes = time_in_turn(calls, 3)
        own, peer = (np.linalg.norm(Y - D @ code) for code in codes)
        ratios = f"{median_ratio(seconds, 1, 0):.1f}×", f"{own / peer:.3f}"
        largest = (f"{np.abs(code).max():.2g}" for code in codes)
        print_row("{}×{}".format(*D.shape), n_patches, size, alpha, *ratios, *largest)


TABLES = {
    "exhaustive": exhaustive,
    "real": real,
    "thin": thin,
    "held-out": held_out,
    "noisy": noisy,
    "planted": planted_in_real,
    "compressible": compressible,
    "exact": exact,
    "starts": starts,
    "coding": coding,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    print(describe_hardware("abess"))
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.tables or TABLES:
        TABLES[name](seeds)


if __name__ == "__main__":
    main()
