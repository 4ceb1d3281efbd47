"""Reconstruct scans with ``randomized_kaczmarz``, beside ASTRA's SART on the processor.

    SKKACZMARZ_DATA=<folder> python benchmarks/imaging.py [section ...] [--turns N]

Prints the figures on scans in docs/row_action.md. "speed" and "large" measure
time, so run nothing else on the machine meanwhile.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from joblib import parallel_config
from problems.scans import DEAD_DETECTORS, MeasuredScan, grazed_scan, stored
from problems.structured import scan as simulated_scan
from skimage.restoration import denoise_tv_chambolle
from timing import (
    describe_hardware,
    median_ratio,
    peak_bytes,
    print_header,
    print_row,
    time_in_turn,
    two_digits,
)

from skkaczmarz import randomized_kaczmarz

N_SWEEPS = 4
N_SLICES = 16
# Of 0.25, 0.5, 0.75 and 1, this gives SART its least error on the tooth.
SART_RELAXATION = 0.75


def reconstruct(A, b, n_sweeps=N_SWEEPS, **options):
    settings = {"rows": "shuffled", "bounds": (0, None), "random_state": 0} | options
    return randomized_kaczmarz(A, b, max_steps=n_sweeps * len(b), **settings)


def sart(scan, relaxation=SART_RELAXATION):
    """Give SART the angles in random order too, which lowers its error."""
    order = np.random.default_rng(0).permutation(len(scan.angles))
    options = {
        "MinConstraint": 0,
        "Relaxation": relaxation,
        "ProjectionOrder": "custom",
        "ProjectionOrderList": order,
    }
    n_updates = N_SWEEPS * len(scan.angles)  # one angle each
    return scan.projector.reconstruct("SART", scan.b, n_updates, options).ravel()


def on_one_thread(call):
    with parallel_config("threading", n_jobs=1):
        return call()


def race(scan, methods, turns):
    """Print the time for one slice and the error of SART, and then of each method."""
    title = f"The tooth at {scan.side}×{scan.side}, {N_SWEEPS} sweeps"
    print_header(title, "Method", "Seconds a slice", "Times SART's speed", "Error")
    methods = {"SART": partial(sart, scan)} | methods
    seconds, results = time_in_turn(list(methods.values()), turns)
    images = [
        getattr(result, "x", result).reshape(scan.side**2, -1) for result in results
    ]
    seconds /= [image.shape[1] for image in images]
    for k, name in enumerate(methods):
        figures = np.median(seconds[:, k]), median_ratio(seconds, 0, k)
        print_row(name, *map(two_digits, figures), f"{scan.error(images[k][:, 0]):.4f}")
    return images


def run_speed(turns):
    scan = MeasuredScan()
    A = stored(scan.projector)
    # The scan has two slices, which are repeated. The time does not depend on b.
    B = np.tile(scan.slices, N_SLICES // 2)
    together = partial(reconstruct, A, B)
    methods = {
        "One operator an angle": partial(reconstruct, scan.blocks(), scan.b),
        "Stored matrix": partial(reconstruct, A, scan.b),
        f"{N_SLICES} slices, one thread": partial(on_one_thread, together),
        f"{N_SLICES} slices": together,
    }
    *_, alone, _, side_by_side = race(scan, methods, turns)
    gap = abs(side_by_side[:, ::2] - alone).max() / alone.max()
    print(f"\nA slice differs from the same slice alone by {gap:.1g} of its peak.")
    print(f"The matrix takes {(A.data.nbytes + A.indices.nbytes) / 1e6:.0f} MB.")


def run_large(turns):
    scan = MeasuredScan(side=512)
    call = partial(reconstruct, scan.blocks(), scan.b)
    race(scan, {"One operator an angle": call}, turns)
    peak = peak_bytes(call)
    print(f"\nPeak memory: {peak / 1e6:.0f} MB, or {peak / (8 * 512**2):.1f} images.")


def run_few_angles(turns):
    scan = MeasuredScan(every=9)
    print_header("The tooth from a ninth of its angles", "Weight", "Error")
    for weight in None, 0.0002, 0.0005, 0.001, 0.002:

        def denoise(x, weight=weight):
            return denoise_tv_chambolle(x.reshape(scan.side, -1), weight).ravel()

        result = reconstruct(scan.blocks(), scan.b, 20, prox=weight and denoise)
        print_row(weight, f"{scan.error(result.x):.4f}")


def run_dead_detectors(turns):
    scan = MeasuredScan("neutron")
    A, live = stored(scan.projector), np.delete(np.arange(256), DEAD_DETECTORS // 2)
    print_header("The neutron scan", "Options", "Live detectors", "All detectors")
    for options in {}, {"quantile": 0.99}, {"quantile": 0.99, "outliers": "clip"}:
        x = reconstruct(A, scan.b, **options).x
        print_row(options, f"{scan.error(x, live):.4f}", f"{scan.error(x):.4f}")


def run_noise(turns):
    """Use simulated scans, whose true image gives the error."""
    A, b, image = simulated_scan()
    wild, noise = (
        simulated_scan(wild_fraction=0.05)[1],
        float(np.linalg.norm(b - A @ image)),
    )
    gentle = {"n_sweeps": 30, "relaxation": 0.5}
    cases = [
        ("1% noise", (A, b, image), gentle | {"bounds": None}),
        ("1% noise", (A, b, image), gentle),
        ("1% noise", (A, b, image), gentle | {"atol": 2 * noise}),
        ("5% wild rays", (A, wild, image), gentle),
        ("5% wild rays", (A, wild, image), gentle | {"quantile": 0.94}),
        (
            "5% wild rays",
            (A, wild, image),
            gentle | {"quantile": 0.94, "outliers": "clip"},
        ),
        ("grazing rays", grazed_scan(), {"n_sweeps": 10}),
        ("grazing rays", grazed_scan(), {"n_sweeps": 10, "damp": 0.5}),
    ]
    print_header("Simulated scans", "Scan", "Options", "Sweeps", "Error", "Warnings")
    for name, (A, b, image), options in cases:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = reconstruct(A, b, **options)
        error = np.linalg.norm(result.x - image) / np.linalg.norm(image)
        sweeps = result.n_steps / len(b)
        print_row(name, options, two_digits(sweeps), two_digits(error), len(caught))


SECTIONS = {
    "speed": run_speed,
    "large": run_large,
    "few_angles": run_few_angles,
    "dead_detectors": run_dead_detectors,
    "noise": run_noise,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="|".join(SECTIONS))
    parser.add_argument("--turns", type=int, default=5, help="timings for each median")
    arguments = parser.parse_args()
    sections = arguments.sections or list(SECTIONS)
    if not set(sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    print(describe_hardware("astra-toolbox", "scikit-image"))
    for section in sections:
        SECTIONS[section](arguments.turns)
