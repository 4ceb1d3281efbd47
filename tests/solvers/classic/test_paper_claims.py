"""What Mansour and Yılmaz (2013) report, on their problems, counted in steps."""

import numpy as np
import pytest

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz

RECOVERED = 1e-6


def problems(shape, k):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal(shape), np.zeros(shape[1])
        x[rng.choice(len(x), k, replace=False)] = rng.standard_normal(k)
        yield A, x, rng


def steps_to_recover(A, x, rng, support_size=None, *, check_every=1000):
    """Count the steps until the error is small: infinity if 40,000 are too few."""
    errors = []
    options = {
        "max_steps": 40_000,
        "rtol": RECOVERED / 100,
        "check_every": check_every,
        "callback": lambda iterate: errors.append(np.linalg.norm(iterate - x)),
        "random_state": rng,
    }
    if support_size is None:
        randomized_kaczmarz(A, A @ x, **options)
    else:
        sparse_randomized_kaczmarz(A, A @ x, support_size, **options)
    checks = np.flatnonzero(np.array(errors) <= RECOVERED * np.linalg.norm(x))
    return check_every * (checks[0] + 1) if checks.size else np.inf


def test_srk_halves_the_steps_of_rk_and_the_true_support_is_faster_still():
    for A, x, rng in problems((1000, 200), 20):
        rk = steps_to_recover(A, x, rng, check_every=200)
        srk = steps_to_recover(A, x, rng, 40, check_every=200)
        oracle = steps_to_recover(A[:, x != 0], x[x != 0], rng, check_every=200)
        assert oracle < srk <= rk / 2 < np.inf


@pytest.mark.parametrize(("k", "support_size"), [(10, 25), (20, 40), (25, 37)])
def test_srk_recovers_from_an_underdetermined_system_and_rk_does_not(k, support_size):
    runs = list(problems((100, 400), k))
    srk = [steps_to_recover(*run, support_size) for run in runs]
    assert np.isfinite(srk).sum() >= 16
    assert all(steps_to_recover(*run) == np.inf for run in runs)


def test_the_printed_support_size_recovers_nothing():
    runs = problems((100, 400), 20)
    assert all(steps_to_recover(*run, round(0.2 * 20)) == np.inf for run in runs)
