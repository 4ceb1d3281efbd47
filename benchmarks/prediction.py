"""How well and how fast BayesianKaczmarzRegressor predicts.

    python benchmarks/prediction.py [TABLE ...]

prints Markdown tables. All but "large" read the folder named by SKKACZMARZ_DATA.
"peers" takes over half an hour.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from problems.prediction import built_tall_tables, real_tall_tables, wide_tables
from problems.recovery import load, synthetic
from scipy.stats import norm
from sklearn.linear_model import (
    BayesianRidge,
    ElasticNetCV,
    LassoCV,
    LinearRegression,
    RidgeCV,
)
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from timing import describe_hardware, peak_bytes, print_header, print_row, time_in_turn

from skkaczmarz import BayesianKaczmarzRegressor

OURS = BayesianKaczmarzRegressor(random_state=0)
PEERS = {
    peer.__name__: make_pipeline(StandardScaler(), peer())
    for peer in (LassoCV, ElasticNetCV, RidgeCV)
}
SPLITTERS = [KFold(5, shuffle=True, random_state=seed) for seed in range(3)]


def held_out_score(model, X, y):
    """Return R² of pooled five-fold predictions, as a mean over the shuffles."""
    predictions = (cross_val_predict(model, X, y, cv=folds) for folds in SPLITTERS)
    return np.mean([r2_score(y, predicted) for predicted in predictions])


def score_and_coverage(model, X, y):
    """Return the held-out R² likewise, and the fraction of y in its 90% interval."""
    mean, std = np.empty((2, len(SPLITTERS), len(y)))
    for k, folds in enumerate(SPLITTERS):
        for train, test in folds.split(X):
            model.fit(X[train], y[train])
            mean[k, test], std[k, test] = model.predict(X[test], return_std=True)
    inside = abs(y - mean) <= norm.ppf(0.95) * std
    return np.mean([r2_score(y, predicted) for predicted in mean]), inside.mean()


def describe(name, X):
    return f"{name}, {X.shape[0]:,}×{X.shape[1]:,}"


def wide():
    names = "R²", "In 5 columns", "In 20 columns", "In the 90% interval"
    print_header("The wide sets", "Set", *names)
    summaries = [BayesianKaczmarzRegressor(k, random_state=0) for k in (5, 20)]

    def measure(name, X, y):
        score, inside = score_and_coverage(OURS, X, y)
        row = [score, *(held_out_score(model, X, y) for model in summaries), inside]
        print_row(describe(name, X), *(f"{value:.3f}" for value in row))
        return row

    rows = [measure(name, *table) for name, table in wide_tables().items()]
    print_row("Mean", *(f"{value:.3f}" for value in np.mean(rows, axis=0)))
    measure("plums", *load("wide_plums"))


def peers():
    print_header("The peers' held-out R² on the wide sets", "Set", *PEERS)
    rows = []
    for name, (X, y) in wide_tables().items():
        rows.append([held_out_score(model, X, y) for model in PEERS.values()])
        print_row(describe(name, X), *(f"{score:.3f}" for score in rows[-1]))
    print_row("Mean", *(f"{score:.3f}" for score in np.mean(rows, axis=0)))


def tall():
    kinds, leads = (LinearRegression, BayesianRidge), []
    names = (kind.__name__ for kind in kinds)
    print_header("Tall tables", "Table", "R²", *names, "Lead", "In the 90% interval")
    for name, (X, y) in (real_tall_tables() | built_tall_tables()).items():
        score, inside = score_and_coverage(OURS, X, y)
        others = [held_out_score(kind(), X, y) for kind in kinds]
        leads.append(score - max(others))
        cells = (f"{value:.3f}" for value in (score, *others, leads[-1], inside))
        print_row(describe(name, X), *cells)
    print(f"\nThe mean lead over {len(leads)} tables is {np.mean(leads):.3f}.")


def speed():
    print_header("One fit of a wide set", "Set", "Seconds", "Speed over ElasticNetCV")
    for name, (X, y) in wide_tables().items():
        models = OURS, PEERS["ElasticNetCV"]
        seconds, _ = time_in_turn([partial(m.fit, X, y) for m in models], 3, 3)
        own, peer = np.nanmedian(seconds, axis=0)
        print_row(name, f"{own:.2g}", f"{peer / own:.2g}×")


def large():
    print_header("Large tables", "Shape", "Seconds", "Peak MB", "MB of X", "True found")
    for shape in (2000, 20_000), (200_000, 500):
        X, y, coef = synthetic(*shape, 0, 100, "±1", 3, np.random.default_rng(0))
        # Tracing the memory adds little to a fit that spends its time in BLAS.
        traced_fit = partial(peak_bytes, partial(OURS.fit, X, y))
        seconds, (peak,) = time_in_turn([traced_fit], 1)
        found = np.count_nonzero(coef[np.argsort(-OURS.inclusion_probabilities_)[:100]])
        print_row(
            f"{shape[0]:,}×{shape[1]:,}",
            f"{seconds.item():.2g}",
            f"{peak / 1e6:.0f}",
            f"{X.nbytes / 1e6:.0f}",
            f"{found} of 100",
        )


def main():
    tables = {table.__name__: table for table in (wide, peers, tall, speed, large)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}")
    chosen = parser.parse_args().tables or list(tables)
    if unknown := set(chosen) - set(tables):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    # The peers' default paths end short of convergence.
    warnings.filterwarnings("ignore", "Objective did not converge")
    print(describe_hardware())
    for name in chosen:
        tables[name]()


if __name__ == "__main__":
    main()
