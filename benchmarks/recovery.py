"""How good the chosen supports are, beside OMP, abess and basis pursuit.

    python benchmarks/recovery.py [TABLE ...] [--seeds 40] [--first-seed 0]

prints Markdown tables. Those on real data read the folder named by SKKACZMARZ_DATA.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from problems.recovery import (
    MAX_EXHAUSTIVE_COLUMNS,
    WIDE_SETS,
    data_folder,
    exhaustive_optima,
    gaussian_matrix,
    is_recovered,
    load,
    plant,
    small_tables,
    standardised,
    synthetic,
)
from recovery_methods import (
    basis_pursuit,
    omp,
    ours,
    splicing,
)
from recovery_speed import coding, cv_speed
from recovery_starts import planted_starts, real_starts
from scipy import sparse
from sklearn.linear_model import OrthogonalMatchingPursuitCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from timing import describe_hardware, print_header, print_row

from skkaczmarz import SparseKaczmarzRegressorCV

PEERS = {"Ours": ours, "OMP": omp, "abess": splicing}
REGRESSION_SETS = ("hb_", "nist_", "tall_", "text_", "wide_")


def fraction_found(found, coef):
    return np.mean(found[coef != 0] != 0)


def relative_error(found, coef):
    return np.linalg.norm(found - coef) / np.linalg.norm(coef)


def residual_squares(X, y, coef):
    return len(y) * np.var(y - X @ coef)


def print_means(label, make, size, methods, judge, seeds, digits=2):
    """Print each method's mean mark on the problems that ``make`` draws."""
    marks = []
    for seed in seeds:
        X, y, coef = make(np.random.default_rng(seed))
        marks.append([judge(method(X, y, size, seed), coef) for method in methods])
    print_row(*label, *(f"{mean:.{digits}f}" for mean in np.mean(marks, axis=0)))


def planted(X, size, snr, rng):
    return X, *plant(X, np.ones(size), snr, rng)


def power_law(decay, snr, rng):
    X = gaussian_matrix(100, 400, 0, rng)
    return X, *plant(X, np.arange(1.0, 401) ** -decay, snr, rng)


def exact(seeds):
    methods = {"Ours": ours, "ℓ1": basis_pursuit} | PEERS
    print_header("Exact recovery, 100×400, no noise", "Coefficients", "k", *methods)
    for kind, sizes in {"Gaussian": (30, 35, 40), "±1": (20, 25, 30)}.items():
        for size in sizes:
            make = partial(synthetic, 100, 400, 0, size, kind, np.inf)
            print_means((kind, size), make, size, methods.values(), is_recovered, seeds)


def exact_large(seeds):
    """One problem for every four seeds. With max_iter=1 there is no local search."""
    methods = {"Ours": ours, "Ours, max_iter=1": partial(ours, max_iter=1)}
    print_header("Exact recovery, 600×2,400, no noise", "Coefficients", "k", *methods)
    warnings.filterwarnings("ignore", ".*after 1 rounds")
    for kind, size in ("Gaussian", 210), ("Gaussian", 240), ("±1", 165):
        make = partial(synthetic, 600, 2400, 0, size, kind, np.inf)
        print_means(
            (kind, size), make, size, methods.values(), is_recovered, seeds[::4]
        )


def noisy(seeds):
    print_header("Fraction of the support found", "X", "AR(1)", "k", "SNR", *PEERS)
    for m, n, correlation, size, snr in [
        (100, 400, 0, 20, 100),
        (100, 400, 0, 10, 2),
        (100, 400, 0, 20, 2),
        (100, 400, 0.5, 10, 5),
        (100, 400, 0.9, 10, 20),
        (100, 400, 0.9, 10, 2),
        (200, 1000, 0.8, 20, 20),
        (500, 100, 0, 10, 2),
        (500, 100, 0.9, 10, 2),
        (1000, 200, 0.9, 20, 10),
    ]:
        make = partial(synthetic, m, n, correlation, size, "±1", snr)
        label = f"{m}×{n}", correlation, size, snr
        print_means(label, make, size, PEERS.values(), fraction_found, seeds)


def planted_in_real(seeds):
    print_header("Fraction of 5 planted columns found", "X", "SNR", *PEERS)
    for name in WIDE_SETS:
        X = standardised(load(f"wide_{name}")[0])
        for snr in (100, 5):
            make = partial(planted, X, 5, snr)
            print_means((name, snr), make, 5, PEERS.values(), fraction_found, seeds)


def compressible(seeds):
    print_header("Relative error, power-law signals", "Decay", "SNR", "k", *PEERS)
    for decay, size in [(0.75, 10), (1, 10), (1, 20), (1.5, 20)]:
        for snr in (np.inf, 100):
            make, label = partial(power_law, decay, snr), (decay, snr, size)
            print_means(label, make, size, PEERS.values(), relative_error, seeds, 3)


def real(seeds):
    """Ours is the worst of three seeds; the peers draw nothing."""
    sizes = (3, 5, 10)
    title = "Residual sum of squares on real y, over that of the better peer"
    print_header(title, "Set", *(f"k = {size}" for size in sizes))
    files = sorted(data_folder().glob("*.npz"))
    for file in (f for f in files if f.name.startswith(REGRESSION_SETS)):
        X, y = load(file.stem)
        if y is None or X.shape[1] <= sizes[0]:
            continue
        Z, ratios = standardised(X), []
        floor = 1e-20 * len(y) * y.var()  # some sets have an exact fit
        for size in np.minimum(sizes, Z.shape[1]).tolist():
            own = [residual_squares(X, y, ours(X, y, size, s)) for s in seeds[:3]]
            peers = [residual_squares(Z, y, f(Z, y, size, 0)) for f in (omp, splicing)]
            ratios.append(f"{max(*own, floor) / max(min(peers), floor):.3f}")
        print_row(file.stem, *ratios)


def thin_columns(seeds):
    """One problem for every eight seeds. OMP gets X dense and standardised."""
    title = "Residual sum of squares over OMP's, 300×100,000 CSR, k = 10, SNR 100"
    print_header(title, "Entries a column", "Median", "Worst")
    for entries in (1, 3, 10):
        ratios = []
        for seed in seeds[::8]:
            rng = np.random.default_rng(seed)
            X = sparse.random_array(
                (300, 100_000), density=entries / 300, rng=rng
            ).tocsr()
            y, _ = plant(X, rng.standard_normal(10), 100, rng)
            own, Z = residual_squares(X, y, ours(X, y, 10, seed)), standardised(X)
            ratios.append(own / residual_squares(Z, y, omp(Z, y, 10, seed)))
        print_row(entries, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


def exhaustive(seeds):
    """The wider tables have one draw of their columns for every ten seeds."""
    title = "Problems solved to the exhaustive optimum, k = 1 to 7"
    print_header(title, "Table", "Problems", *PEERS)
    hits, sizes = {}, range(1, 8)
    for seed in seeds[::10]:
        for name, X, y in small_tables(np.random.default_rng(seed)):
            if name in hits and X.shape[1] < MAX_EXHAUSTIVE_COLUMNS:
                continue  # all its columns again
            Z = standardised(X)
            for size, least in zip(sizes, exhaustive_optima(X, y, sizes), strict=True):
                fits = [f(Z, y, min(size, Z.shape[1]), seed) for f in PEERS.values()]
                found = np.array([residual_squares(Z, y, coef) for coef in fits])
                hits.setdefault(name, []).append(found <= least * (1 + 1e-8))
    hits["all"] = np.concatenate(list(hits.values()))
    for name, rows in hits.items():
        print_row(name, len(rows), *np.sum(rows, axis=0))


def held_out(seeds):
    """R² of the pooled predictions of five outer folds, one shuffle for 20 seeds."""
    models = {
        "Ours": SparseKaczmarzRegressorCV(random_state=seeds[0]),
        "OMP CV": OrthogonalMatchingPursuitCV(max_iter=20),
    }

    def score(model, X, y, seed):
        order = np.random.default_rng(seed).permutation(len(y))
        pipeline, X, y = make_pipeline(StandardScaler(), model), X[order], y[order]
        return r2_score(y, cross_val_predict(pipeline, X, y, cv=KFold()))

    print_header("Held-out R² on the wide real sets", "Set", *models)
    for name in WIDE_SETS:
        X, y = load(f"wide_{name}")
        scores = [
            [score(m, X, y, seed) for seed in seeds[::20]] for m in models.values()
        ]
        print_row(name, *(f"{np.mean(s):.2f}" for s in scores))


TABLES = {
    "exact": exact,
    "exact-large": exact_large,
    "noisy": noisy,
    "planted": planted_in_real,
    "compressible": compressible,
    "real": real,
    "thin": thin_columns,
    "exhaustive": exhaustive,
    "planted-starts": planted_starts,
    "real-starts": real_starts,
    "coding": coding,
    "cv-speed": cv_speed,
    "held-out": held_out,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    print(describe_hardware())
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.tables or TABLES:
        TABLES[name](seeds)


if __name__ == "__main__":
    main()
