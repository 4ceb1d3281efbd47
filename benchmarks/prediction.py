"""How well BayesianKaczmarzRegressor predicts, and how far its probabilities hold.

    python benchmarks/prediction.py [TABLE ...] [--output FILE]

prints Markdown tables. All but "planted" and "large" read the folder named by
SKKACZMARZ_DATA. "wide" takes over half an hour, nearly all of it in the peers.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from problems.prediction import PEERS, held_out_score, small_tables, wide_tables
from problems.recovery import synthetic
from recovery_methods import splicing
from scipy.stats import norm
from timing import describe_hardware, peak_bytes, print_header, print_row, time_in_turn

from skkaczmarz import BayesianKaczmarzRegressor

OURS = {
    "Default": BayesianKaczmarzRegressor(random_state=0),
    "20 columns": BayesianKaczmarzRegressor(20, random_state=0),
}
N_ROWS, N_COLUMNS, SIZE, SNR, N_PROBLEMS = 150, 600, 25, 3, 60
CORRELATIONS = 0, 0.5, 0.9
PROBABILITY_EDGES = 0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1
COVERAGES = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])


def held_out(title, tables):
    models, all_scores = OURS | PEERS, []
    print_header(f"Held-out R² on {title}", "Set", *models)
    for name, (X, y) in tables().items():
        all_scores.append([held_out_score(model, X, y) for model in models.values()])
        cells = (f"{score:.3f}" for score in all_scores[-1])
        print_row(f"{name}, {X.shape[0]}×{X.shape[1]:,}", *cells)
    print_row("Mean", *(f"{score:.3f}" for score in np.mean(all_scores, axis=0)))


def speed():
    print_header("One fit of a wide set", "Set", "Seconds", "Speed over ElasticNetCV")
    for name, (X, y) in wide_tables().items():
        models = OURS["Default"], PEERS["ElasticNetCV"]
        seconds, _ = time_in_turn([partial(m.fit, X, y) for m in models], 3, 10)
        own, peer = np.nanmedian(seconds, axis=0)
        print_row(name, f"{own:.2g}", f"{peer / own:.2g}×")


def planted_trial(correlation, seed):
    """Return the true support, the probabilities, abess's support and new z-scores."""
    rng = np.random.default_rng(seed)
    X, y, coef = synthetic(2 * N_ROWS, N_COLUMNS, correlation, SIZE, "±1", SNR, rng)
    train = X[:N_ROWS], y[:N_ROWS]
    model = BayesianKaczmarzRegressor(random_state=seed).fit(*train)
    mean, std = model.predict(X[N_ROWS:], return_std=True)
    subset = splicing(*train, SIZE, seed) != 0
    return coef != 0, model.inclusion_probabilities_, subset, (y[N_ROWS:] - mean) / std


def planted(output):
    print_header(
        f"{SIZE} of ±1 in {N_ROWS}×{N_COLUMNS} at SNR {SNR}, {N_PROBLEMS} problems",
        "Correlation of neighbours",
        f"True among the {SIZE} most probable",
        "abess, told the size",
        "True among those above 0.9",
        "New y in the 90% interval",
    )
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for correlation in CORRELATIONS:
        trials = (planted_trial(correlation, seed) for seed in range(N_PROBLEMS))
        truth, probabilities, subsets, z = map(np.array, zip(*trials, strict=True))
        ranked = np.take_along_axis(truth, np.argsort(-probabilities), axis=1)
        sure = truth[probabilities > 0.9]
        print_row(
            correlation,
            f"{ranked[:, :SIZE].mean():.0%}",
            f"{truth[subsets].mean():.0%}",
            f"{sure.mean():.0%} of {len(sure)}",
            f"{coverage(z, 0.9):.0%}",
        )
        label = f"correlation {correlation}"
        left.plot(*reliability(probabilities, truth), "o-", label=label)
        right.plot(COVERAGES, [coverage(z, level) for level in COVERAGES], "o-")
    label_calibration(figure, left, right)
    figure.savefig(output, dpi=100)


def coverage(z_scores, level):
    return np.mean(abs(z_scores) <= norm.ppf((1 + level) / 2))


def reliability(probabilities, truth):
    """Return each bin's mean probability, and the fraction of it that is true."""
    bins = np.digitize(probabilities.ravel(), PROBABILITY_EDGES[1:-1])
    totals = (np.bincount(bins, values.ravel()) for values in (probabilities, truth))
    return [total / np.bincount(bins) for total in totals]


def label_calibration(figure, left, right):
    for panel in left, right:
        panel.axline((0, 0), slope=1, color="grey", linestyle=":")
        panel.set(xlim=(0, 1), ylim=(0, 1))
    left.set(xlabel="inclusion probability", ylabel="fraction of columns that are true")
    right.set(xlabel="level of the interval", ylabel="fraction of new y inside it")
    left.legend(title="Neighbouring columns", frameon=False)
    figure.suptitle(
        f"{SIZE} coefficients of ±1 in a {N_ROWS}×{N_COLUMNS} Gaussian matrix at SNR "
        f"{SNR}, size not told; {N_PROBLEMS} problems a curve"
    )


def large():
    print_header("Large tables", "Shape", "Seconds", "Peak MB", "MB of X", "True found")
    for shape in (2000, 20_000), (200_000, 500):
        X, y, coef = synthetic(*shape, 0, 100, "±1", SNR, np.random.default_rng(0))
        fit = partial(OURS["Default"].fit, X, y)
        seconds, (model,) = time_in_turn([fit], 1)
        found = np.count_nonzero(
            coef[np.argsort(-model.inclusion_probabilities_)[:100]]
        )
        print_row(
            f"{shape[0]:,}×{shape[1]:,}",
            f"{seconds.item():.2g}",
            f"{peak_bytes(fit) / 1e6:.0f}",
            f"{X.nbytes / 1e6:.0f}",
            f"{found} of 100",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "tables", nargs="*", help="any of wide, small, speed, planted, large"
    )
    parser.add_argument("--output", default="docs/images/calibration.png")
    arguments = parser.parse_args()
    tables = {
        "wide": partial(held_out, "the wide sets", wide_tables),
        "small": partial(held_out, "small noisy tables", small_tables),
        "speed": speed,
        "planted": partial(planted, arguments.output),
        "large": large,
    }
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table is named {' or '.join(sorted(unknown))}")
    # The peers' default paths end short of convergence.
    warnings.filterwarnings("ignore", "Objective did not converge")
    print(describe_hardware("abess"))
    for name in arguments.tables or tables:
        tables[name]()


if __name__ == "__main__":
    main()
