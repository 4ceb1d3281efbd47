"""Redraw the paper's two figures, test its support sizes, and compare SRK with ℓ1.

    python benchmarks/paper_figures.py [part ...] [--output FOLDER]

Prints Markdown tables and saves the pictures of docs/paper.md. Everything is seeded
and counted in steps, so the load on the machine does not matter.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from paper_experiments import (
    RECOVERED,
    WIDE,
    WIDE_STEPS,
    count_recoveries,
    kaczmarz_errors,
    plain_srk,
    spgl1_errors,
)
from problems.paper import N_RUNS, paper_problems
from recovery import basis_pursuit
from timing import print_header, print_row

TALL = (1000, 200)
# The support size k̂ for each number k of non-zeros. The paper gives no k̂ for the tall
# systems, and misprints it for the wide ones.
TALL_SIZES = {20: 40, 40: 60, 80: 100, 120: 140}
WIDE_SIZES = {10: 25, 20: 40, 25: 37}
PRINTED_FACTORS = {10: 0.25, 20: 0.2, 25: 0.15}
TRANSITION_SIZES = range(15, 45, 5)
RECOVERIES = f"problems recovered, of {N_RUNS}"
SUMMARY = f"median steps to {RECOVERED:g} (runs of {N_RUNS} that get there)"

STYLES = {
    "RK": {"color": "#0072B2"},
    "SRK": {"color": "#009E73"},
    "RK on the true support": {"color": "#D55E00", "linestyle": "--"},
    "SPGL1": {"color": "#CC79A7"},
}


def overdetermined():
    steps = np.arange(0, 12_001, 50)
    conditions = f"{describe(TALL)}; geometric means. SRK is told k̂ = k + 20."
    figure, panels = new_figure(len(TALL_SIZES), "relative error", conditions)
    print_header(
        f"1000×200: {SUMMARY}", "k", "k̂", "RK", "SRK", "RK on the true support"
    )
    for panel, (k, size) in zip(panels, TALL_SIZES.items(), strict=True):
        runs = list(paper_problems(TALL, k))
        reduced = [run.on_true_support() for run in runs]
        curves = {
            "RK": (steps, [kaczmarz_errors(run, steps) for run in runs]),
            "SRK": (steps, [kaczmarz_errors(run, steps, size) for run in runs]),
            "RK on the true support": (
                steps,
                [kaczmarz_errors(run, steps) for run in reduced],
            ),
        }
        draw_convergence(panel, curves, f"k/n = {k / TALL[1]}")
        print_row(k, size, *(summarise(*curve) for curve in curves.values()))
    return figure


def underdetermined():
    steps = np.arange(0, WIDE_STEPS + 1, 200)
    coarse = steps[::10]
    conditions = (
        f"{describe(WIDE)}; geometric means.\nOnly SRK is told a support size k̂. "
        f"SPGL1 gets one iteration per {WIDE[0]} steps."
    )
    figure, panels = new_figure(len(WIDE_SIZES), "relative error", conditions)
    print_header(f"100×400: {SUMMARY}", "k", "k̂", "RK", "SRK", "SPGL1")
    for panel, (k, size) in zip(panels, WIDE_SIZES.items(), strict=True):
        runs = list(paper_problems(WIDE, k))
        curves = {
            "RK": (steps, [kaczmarz_errors(run, steps) for run in runs]),
            "SRK": (steps, [kaczmarz_errors(run, steps, size) for run in runs]),
            "SPGL1": (coarse, [spgl1_errors(run, coarse) for run in runs]),
        }
        draw_convergence(panel, curves, f"k/m = {k / WIDE[0]}, k̂ = {size}")
        print_row(k, size, *(summarise(*curve) for curve in curves.values()))
    return figure


def misprint():
    conditions = (
        f"{describe(WIDE)}.\nRecovered: an error of {RECOVERED:g} "
        f"after {WIDE_STEPS:,} steps of SRK."
    )
    figure, (panel,) = new_figure(1, RECOVERIES, conditions)
    print_header(
        f"Runs of {N_RUNS} that SRK recovers (k̂)",
        *("k", "as printed", "k̂ = k", "factor × 10", "factor × m", "factor × n"),
    )
    sizes = [*range(10, 65, 5), 80]
    for k, factor in PRINTED_FACTORS.items():
        readings = [round(factor * k), k, WIDE_SIZES[k]]
        readings += [round(factor * side) for side in WIDE]
        counts = {size: count_srk(k, size) for size in sorted({*sizes, *readings})}
        print_row(k, *(f"{counts[size]} ({size})" for size in readings))
        (line,) = panel.plot(
            list(counts), list(counts.values()), ".-", label=f"k = {k}"
        )
        for size, marker in ((readings[0], "x"), (readings[2], "o")):
            panel.plot(size, counts[size], marker, color=line.get_color(), markersize=9)
    panel.plot([], "kx", label="as printed")
    panel.plot([], "ko", label="factor × 10")
    panel.set(xlabel="support_size k̂", yticks=range(0, N_RUNS + 1, 5))
    return figure


def transition():
    """Compare SRK with exact ℓ1 minimisation. This part has no picture."""
    print_header(f"100×400: {RECOVERIES}", "k", *TRANSITION_SIZES)
    for signs, kind in (False, "Gaussian"), (True, "±1"):
        for name, method in ("SRK", plain_srk), ("ℓ1", basis_pursuit):
            counts = [count_recoveries(method, k, signs) for k in TRANSITION_SIZES]
            print_row(f"{name}, {kind}", *counts)


def count_srk(k, size):
    steps = [0, WIDE_STEPS]
    errors = (kaczmarz_errors(run, steps, size)[-1] for run in paper_problems(WIDE, k))
    return sum(error <= RECOVERED for error in errors)


def summarise(steps, errors):
    first = np.where(np.array(errors) <= RECOVERED, steps, np.inf).min(axis=1)
    median = f"{np.median(first):,.0f}" if np.median(first) < np.inf else "–"
    return f"{median} ({np.isfinite(first).sum()})"


def describe(shape):
    return f"{N_RUNS} Gaussian {shape[0]}×{shape[1]} systems for each k, without noise"


def new_figure(n_panels, ylabel, conditions):
    figure = Figure(figsize=(min(5 + 2 * n_panels, 11), 3.8), layout="constrained")
    figure.suptitle(conditions, fontsize="medium")
    panels = figure.subplots(1, n_panels, sharey=True, squeeze=False)[0]
    panels[0].set_ylabel(ylabel)
    for panel in panels:
        panel.grid(alpha=0.3)
    return figure, panels


def draw_convergence(panel, curves, title):
    """Draw each method's geometric mean, and SRK's slowest and fastest run."""
    for name, (steps, errors) in curves.items():
        logs = np.log(np.maximum(errors, np.finfo(float).eps))
        panel.semilogy(steps / 1000, np.exp(logs.mean(0)), label=name, **STYLES[name])
        if name == "SRK":
            fastest, *_, slowest = np.exp(logs[np.argsort(logs.mean(axis=1))])
            dotted = {"linestyle": ":", **STYLES[name]}
            panel.semilogy(steps / 1000, fastest, **dotted)
            panel.semilogy(
                steps / 1000, slowest, label="SRK's slowest and fastest", **dotted
            )
    panel.set(title=title, xlabel="thousands of steps", ylim=(1e-12, 3))


def save(figure, path):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=85)


def main():
    parts = {
        f.__name__: f for f in (overdetermined, underdetermined, misprint, transition)
    }
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default all")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "docs" / "images"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or parts:
        if figure := parts[name]():
            save(figure, arguments.output / f"paper_{name}.png")


if __name__ == "__main__":
    main()
