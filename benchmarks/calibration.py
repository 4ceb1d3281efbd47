"""How far the probabilities and intervals of BayesianKaczmarzRegressor hold.

    python benchmarks/calibration.py [TABLE ...] [--output FILE]

prints Markdown tables. "planted", "steady" and "far" read the folder named by
SKKACZMARZ_DATA, and "gaussian" draws a figure.
"""

import argparse
from functools import partial
from itertools import combinations, product

import numpy as np
from matplotlib.figure import Figure
from problems.prediction import (
    built_tall_tables,
    planted_designs,
    real_tall_tables,
    replicates,
    wide_tables,
)
from problems.recovery import plant, synthetic
from recovery import splicing
from scipy.special import logsumexp, softmax
from scipy.stats import norm, zscore
from timing import print_header, print_row

from skkaczmarz import BayesianKaczmarzRegressor

N_ROWS, N_COLUMNS, SIZE, SNR, N_PROBLEMS = 150, 600, 25, 3, 20
CORRELATIONS = 0, 0.5, 0.9
PROBABILITY_EDGES = 0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1
COVERAGES = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
# An effect is clear if dropping its column, or putting any other in its place, lowers
# the log likelihood of the true model by this much.
CLEAR = 12


def fit(X, y, seed=0, **metadata):
    return BayesianKaczmarzRegressor(random_state=seed).fit(X, y, **metadata)


def z_scores(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return (y - mean) / std


def gaussian_trial(correlation, seed):
    """Return the true support, the probabilities, abess's support and new z-scores."""
    rng = np.random.default_rng(seed)
    X, y, coef = synthetic(2 * N_ROWS, N_COLUMNS, correlation, SIZE, "±1", SNR, rng)
    train = X[:N_ROWS], y[:N_ROWS]
    model = fit(*train, seed)
    z = z_scores(model, X[N_ROWS:], y[N_ROWS:])
    subset = splicing(*train, SIZE, seed) != 0
    return coef != 0, model.inclusion_probabilities_, subset, z


def gaussian(output):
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
        trials = (gaussian_trial(correlation, seed) for seed in range(N_PROBLEMS))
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


def coverage(z, level):
    return np.mean(abs(z) <= norm.ppf((1 + level) / 2))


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


def is_clear(X, y, support, column):
    """Tell whether no other column could take this one's place in the true support."""
    others = np.linalg.qr(X[:, np.setdiff1d(support, column)])[0]
    X, y = (values - others @ (others.T @ values) for values in (X, y - y.mean()))
    squares = y @ y - (y @ X) ** 2 / np.maximum(np.sum(X**2, axis=0), 1e-9)
    return (
        len(y) / 2 * np.log(np.delete(squares, column).min() / squares[column]) > CLEAR
    )


def planted():
    """Plant columns in each design, four times for each number, at an SNR of 10."""
    names = "Above 0.9", "True among them", "Clear effects", "Above 0.9 among them"
    for size in 3, 10:
        print_header(f"{size} columns planted in wide X", "Design", *names)
        rows = []
        for name, X in planted_designs().items():
            rows.append(sum(planted_trial(X, size, seed) for seed in range(4)))
            print_row(name, *rows[-1])
        print_row("All", *sum(rows))


def planted_trial(X, size, seed):
    y, coef = plant(X, np.ones(size), 10, np.random.default_rng(seed))
    sure, (support,) = fit(X, y).inclusion_probabilities_ > 0.9, coef.nonzero()
    clear = [column for column in support if is_clear(X, y, support, column)]
    return np.array([sure.sum(), sure[support].sum(), len(clear), sure[clear].sum()])


def enumerate_supports(X, y):
    """Return the exact probabilities under the estimator's prior."""
    (m, n), A, b = X.shape, zscore(X) / len(X) ** 0.5, zscore(y) / len(X) ** 0.5
    slabs, gram, right = 2.0 ** np.arange(4, 40), A.T @ A, b @ A
    densities = np.geomspace(1 / (n + 7), min(0.5, (m - 1) / (4 * n)), 32)
    logs, masks = [], []
    for k in range(n + 1):
        supports = np.array(list(combinations(range(n), k)), int)
        values, vectors = np.linalg.eigh(gram[supports[..., None], supports[:, None]])
        loads = np.einsum("si,sij->sj", right[supports], vectors) ** 2
        growth = 1 + slabs[:, None, None] * values
        objectives = 1 - slabs[:, None] * np.sum(loads / growth, axis=2)
        terms = -(np.log(growth).sum(axis=2) + (m - 1) * np.log(objectives)) / 2
        terms -= np.log1p(np.log(slabs / (m - 1)) ** 2)[:, None]
        prior = np.mean(densities**k * (1 - densities) ** (n - k))
        logs.append(logsumexp(terms, axis=0) + np.log(prior))
        masks.append(np.eye(n)[supports].sum(axis=1))
    return softmax(np.concatenate(logs)) @ np.concatenate(masks)


def exact():
    """Try 20, 60 and 400 rows of 4 and 12 columns, from nearly pure noise to SNR 10."""
    names = "Tables", "Median of the largest gaps", "Largest gap"
    print_header("Gap to exact enumeration", "Correlation of neighbours", *names)
    rng = np.random.default_rng(0)
    for correlation in 0, 0.9, 0.999:
        gaps = []
        for m, n, snr in product((20, 60, 400), (4, 12), (0.001, 0.3, 2, 10)):
            X, y, _ = synthetic(m, n, correlation, 3, "Gaussian", snr, rng)
            found = fit(X, y).inclusion_probabilities_
            gaps.append(abs(found - enumerate_supports(X, y)).max())
        print_row(correlation, len(gaps), f"{np.median(gaps):.3f}", f"{max(gaps):.3f}")


def steady():
    """Compare each pair of eight seeds by the probability that differs most."""
    print_header("Moves of the probabilities", "Set", "Median pair", "Worst pair")
    for name, (X, y) in wide_tables().items():
        found = [fit(X, y, seed).inclusion_probabilities_ for seed in range(8)]
        moves = [abs(first - second).max() for first, second in combinations(found, 2)]
        print_row(name, f"{np.median(moves):.2f}", f"{max(moves):.2f}")


def intervals():
    print_header(
        "New y in the 90% interval, 20 problems each", "Rows", "Columns", "Inside"
    )
    rng = np.random.default_rng(0)

    def with_groups(n_subjects, n_repeats, n):
        X, y, groups = replicates(n_subjects + 200, n_repeats, n, rng)
        old = groups < n_subjects
        return z_scores(fit(X[old], y[old], groups=groups[old]), X[~old], y[~old])

    def with_weights(m, n):
        X, y, _ = synthetic(m + 500, n, 0.5, 5, "Gaussian", 3, rng)
        weights = rng.lognormal(sigma=0.5, size=m)
        model = fit(X[:m], y[:m], sample_weight=weights / weights.mean())
        return z_scores(model, X[m:], y[m:])

    cases = {
        "20 subjects, 8 rows each": partial(with_groups, 20, 8),
        "50 subjects, 3 rows each": partial(with_groups, 50, 3),
        "130 with unequal weights": partial(with_weights, 130),
    }
    for (name, trial), n in product(cases.items(), (10, 200)):
        z = np.concatenate([trial(n) for _ in range(20)])
        print_row(name, n, f"{coverage(z, 0.9):.0%}")


def far():
    """Move each column in turn 100 standard deviations, in the tables of full rank."""
    print_header("Deviation over that of least squares", "Table", "Least", "Most")
    for name, (X, y) in (real_tall_tables() | built_tall_tables()).items():
        (m, n), Z = X.shape, (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-300)
        if m < 2 * (n + 1) or np.linalg.matrix_rank(Z, rtol=1e-6) < n:
            continue
        inverse = np.linalg.pinv(Z)
        noise = np.sum((y - y.mean() - Z @ (inverse @ y)) ** 2) / (m - n - 1)
        textbook = np.sqrt(noise * (1 + 1 / m + 100**2 * np.sum(inverse**2, axis=1)))
        rows = X.mean(axis=0) + 100 * np.diag(X.std(axis=0))
        ratios = fit(X, y).predict(rows, return_std=True)[1] / textbook
        print_row(name, f"{ratios.min():.2f}", f"{ratios.max():.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    tables = {
        table.__name__: table for table in (planted, exact, steady, intervals, far)
    }
    parser.add_argument(
        "tables", nargs="*", help=f"any of gaussian, {', '.join(tables)}"
    )
    parser.add_argument("--output", default="docs/images/calibration.png")
    arguments = parser.parse_args()
    tables["gaussian"] = partial(gaussian, arguments.output)
    for name in arguments.tables or tables:
        if name not in tables:
            parser.error(f"no table is named {name}")
        tables[name]()


if __name__ == "__main__":
    main()
