"""Small sparse designs with the structure of real ones."""

import numpy as np
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder


def one_hot(*factors):
    return sparse.csr_array(OneHotEncoder().fit_transform(np.transpose(factors)))


def crossed(rng, n_rows=300, n_levels=(50, 6, 2)):
    return one_hot(*(rng.integers(n, size=n_rows) for n in n_levels))


def nested(rng):
    pupil = rng.integers(60, size=300)
    return one_hot(pupil, pupil % 7, rng.integers(3, size=300))


def chained(rng):
    """Workers who seldom move, and only to the next firm: ill-conditioned."""
    worker = np.repeat(np.arange(120), 3)
    return one_hot(worker, worker // 4 + (rng.random(360) < 0.15))


def with_numbers(rng):
    numbers = rng.standard_normal((300, 3)) * [1e5, 1e-4, 1] + [3e5, 0, 20]
    return sparse.hstack([crossed(rng), numbers], format="csr")


def scattered(rng, shape=(200, 50), density=0.1):
    return sparse.random_array(shape, density=density, format="csr", rng=rng)


def duplicated(rng):
    X = scattered(rng)
    return sparse.hstack([X, 2.5 * X[:, :3], X[:, [0]] + X[:, [4]]], format="csr")


def repeated_wide(rng):
    """Wide, and inconsistent once y is noisy."""
    return scattered(rng, (40, 120))[rng.integers(40, size=70)]


def rays(rng, side=12, n_angles=40):
    """Parallel rays through an image, each pixel on its nearest detector."""
    pixels = np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2
    angles = rng.uniform(0, np.pi, n_angles)
    positions = pixels @ [np.cos(angles), np.sin(angles)]
    X = one_hot(*np.floor(positions.T / 3)).T.tocsr()
    X.data *= rng.uniform(0.5, 1, X.nnz)
    return X


def games(rng, n_games=4000, n_teams=400):
    """Each row has +1 for one team and −1 for the other."""
    home = rng.integers(n_teams, size=n_games)
    away = (home + rng.integers(1, n_teams, size=n_games)) % n_teams
    teams = sparse.eye_array(n_teams, format="csr")
    return teams[home] - teams[away]


def differences(n, order=1):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def smoother(rng, n=600):
    """Whittaker's smoother: some points of a curve, above its second differences."""
    seen = sparse.eye_array(n, format="csr")[rng.random(n) < 0.1]
    return sparse.vstack([seen, 300 * differences(n, 2)], "csr")


def ring_of_firms(rng, n_workers=480, n_firms=120):
    """Workers who seldom move, and only to the next firm, in several separate rings."""
    worker = np.repeat(np.arange(n_workers), 3)
    return one_hot(worker, (worker // 4 + (rng.random(len(worker)) < 0.2)) % n_firms)


def grid_bends(rng, side=25):
    """Second differences over a grid. The null vectors are 1, u, v and u·v."""
    bends, identity = differences(side, 2), sparse.eye_array(side)
    X = sparse.vstack([sparse.kron(bends, identity), sparse.kron(identity, bends)])
    return sparse.csr_array(X * rng.uniform(0.5, 2, side**2))


def square_bands(rng, n=600):
    offsets = range(-2, 3)
    bands = [rng.standard_normal(n - abs(k)) for k in offsets]
    return sparse.diags_array(bands, offsets=offsets, format="csr")
