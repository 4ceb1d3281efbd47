"""The phase transition of exact recovery at 600×2,400, as a table and a picture.

python benchmarks/recovery_transition.py [--output FILE]
"""

import argparse
import warnings

import numpy as np
from matplotlib.figure import Figure
from problems.recovery import is_recovered, synthetic
from recovery_methods import homotopy, omp, ours, splicing
from sklearn.exceptions import ConvergenceWarning
from timing import print_header, print_row

SHAPE, SIZES, N_PROBLEMS = (600, 2400), range(60, 331, 30), 10
METHODS = {
    "SparseKaczmarzRegressor, told k": (ours, "black", "o"),
    "ℓ1 (basis pursuit), not told k": (homotopy, "#CC79A7", "s"),
    "OMP, told k": (omp, "#E69F00", "^"),
    "abess, told k": (splicing, "#56B4E9", "v"),
}


def count_recoveries(method, kind):
    """Yield the problems recovered at each size, up to the first size with none."""
    for size in SIZES:
        count = 0
        for seed in range(N_PROBLEMS):
            rng = np.random.default_rng([size, seed])
            X, y, coef = synthetic(*SHAPE, 0, size, kind, np.inf, rng)
            count += is_recovered(method(X, y, size, seed), coef)
        yield count
        if not count:
            return


def draw(counts):
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    panels = figure.subplots(1, len(counts), sharey=True)
    for panel, (kind, by_method) in zip(panels, counts.items(), strict=True):
        for name, values in by_method.items():
            _, color, marker = METHODS[name]
            style = {"color": color, "marker": marker, "fillstyle": "none"}
            panel.plot(SIZES[: len(values)], values, label=name, **style)
        panel.set(title=f"{kind} coefficients", xlabel="non-zeros, k", xticks=SIZES)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel(f"problems recovered, of {N_PROBLEMS}")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(
        f"Exact recovery from a {SHAPE[0]}×{SHAPE[1]:,} Gaussian matrix, without noise"
    )
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--output", default="docs/images/transition.png")
    output = parser.parse_args().output
    warnings.simplefilter("ignore", ConvergenceWarning)  # LARS, at an exact fit
    print_header(f"Problems recovered, of {N_PROBLEMS}", "Coefficients", "k", *SIZES)
    counts = {"Gaussian": {}, "±1": {}}
    for kind, by_method in counts.items():
        for name, (method, *_) in METHODS.items():
            by_method[name] = list(count_recoveries(method, kind))
            print_row(kind, name, *by_method[name])
    draw(counts).savefig(output, dpi=110)


if __name__ == "__main__":
    main()
