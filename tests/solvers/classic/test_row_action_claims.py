"""What the options are for: fewer steps on tall systems, and images from scans."""

import numpy as np
import pytest
from scipy import sparse

from skkaczmarz import randomized_kaczmarz, sparse_randomized_kaczmarz


def test_the_weights_combine_with_blocks_and_with_greedy_choice():
    steps = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((1000, 200))
        b = A[:, rng.choice(200, 20, replace=False)] @ rng.standard_normal(20)
        options = {"rtol": 1e-6, "check_every": 100, "random_state": rng}
        results = [
            randomized_kaczmarz(A, b, block_size=20, **options),
            sparse_randomized_kaczmarz(A, b, 40, block_size=20, **options),
            sparse_randomized_kaczmarz(A, b, 40, **options),
            sparse_randomized_kaczmarz(A, b, 40, rows="greedy", **options),
        ]
        assert all(result.converged for result in results)
        steps.append([result.n_steps for result in results])
    block_rk, block_srk, srk, greedy_srk = np.median(steps, axis=0)
    assert block_srk <= block_rk / 2
    assert greedy_srk <= srk / 2


@pytest.fixture(scope="module")
def scan():
    """A ring around a disc from 48 angles, each pixel on its nearest ray; 1% noise."""
    u, v = np.mgrid[-15.5:16, -15.5:16].reshape(2, -1)
    image = 1.0 * (np.hypot(u, v) < 14) - 0.7 * (np.hypot(u, v - 1) < 11)
    angles = np.linspace(0, np.pi, 48, endpoint=False)[:, np.newaxis]
    rays = (u * np.cos(angles) + v * np.sin(angles) + 23).astype(int)
    rays = np.unique(rays + 46 * np.arange(48)[:, np.newaxis], return_inverse=True)[1]
    pixels = np.tile(np.arange(len(u)), 48)
    A = sparse.csr_array((np.ones(rays.size), (rays.ravel(), pixels)))
    noise = np.random.default_rng(0).standard_normal(A.shape[0])
    return A, image, 0.01 * np.sqrt(np.mean((A @ image) ** 2)) * noise


def reconstruct(A, b, image, **options):
    options |= {"rows": "shuffled", "relaxation": 0.5, "max_steps": 30 * len(b)}
    result = randomized_kaczmarz(A, b, random_state=0, **options)
    return result, np.linalg.norm(result.x - image) / np.linalg.norm(image)


def test_bounds_and_a_stop_at_the_noise_give_an_image(scan):
    A, image, noise = scan
    b = A @ image + noise
    bounded, error = reconstruct(A, b, image, bounds=(0, None))
    assert error < min(0.14, reconstruct(A, b, image)[1])
    assert not bounded.converged
    stopped, error = reconstruct(A, b, image, atol=2 * np.linalg.norm(noise))
    assert stopped.converged
    assert error < 0.2


def test_the_quantile_rule_saves_an_image_from_wild_rays(scan, rng):
    A, image, noise = scan
    b = A @ image + noise
    b[rng.choice(len(b), len(b) // 20, replace=False)] += b.max()
    assert reconstruct(A, b, image, bounds=(0, None))[1] > 0.8
    assert reconstruct(A, b, image, bounds=(0, None), quantile=0.94)[1] < 0.25
