"""Learn from chunks that are seen once and then dropped.

Left: unscaled, correlated columns, beside SGDRegressor with its default step size and
with the best of 40 settings. Right: the 20 features that matter among 1,000, beside
orthogonal matching pursuit, which keeps all rows.

Usage: python docs/examples/streaming.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import OrthogonalMatchingPursuit, SGDRegressor
from sklearn.preprocessing import StandardScaler

from skkaczmarz import KaczmarzRegressor, SparseKaczmarzRegressor

CHUNK_ROWS, N_CHUNKS = 100, 30
rng = np.random.default_rng(0)
rows_seen = CHUNK_ROWS * np.arange(1, N_CHUNKS + 1)


def read_correlated(n_rows):
    """Return 30 readings of a random walk in mixed units; y depends on its steps."""
    steps = rng.standard_normal((n_rows, 30))
    X = steps.cumsum(axis=1) * np.geomspace(1e-3, 1e3, 30)
    return X, steps[:, ::3].sum(axis=1) + rng.standard_normal(n_rows)


# Least squares, beside SGD with its defaults and with 39 other settings.
X_test, y_test = read_correlated(5000)
ours, scaler = KaczmarzRegressor(), StandardScaler()
constant = {"learning_rate": "constant"}
peers = [SGDRegressor(random_state=0)] + [
    SGDRegressor(penalty=None, eta0=step, random_state=0, **schedule)
    for step in np.geomspace(1e-3, 1, 13)
    for schedule in ({}, constant, {**constant, "average": True})
]
errors = []
for _ in range(N_CHUNKS):
    X, y = read_correlated(CHUNK_ROWS)
    predictions = [ours.partial_fit(X, y).predict(X_test)]
    X, scaled_test = scaler.partial_fit(X).transform(X), scaler.transform(X_test)
    predictions += [peer.partial_fit(X, y).predict(scaled_test) for peer in peers]
    errors.append(np.mean((predictions - y_test) ** 2, axis=1) ** 0.5)
errors = np.array(errors)
# Keep our errors, those of the best SGD after each chunk, and those of the default.
errors = np.column_stack([errors[:, 0], errors[:, 1:].min(axis=1), errors[:, 1]])
print("Held-out error: ours {:.2f}, tuned SGD {:.2f}, SGD {:.2f}".format(*errors[-1]))

# The best 20 columns, beside a method that is fitted again on all the rows so far.
active = rng.choice(1000, 20, replace=False)
X = rng.standard_normal((rows_seen[-1], 1000))
y = X[:, active] @ np.linspace(0.2, 2, 20) + rng.standard_normal(len(X))
selector = SparseKaczmarzRegressor(20, random_state=0)
pursuit = OrthogonalMatchingPursuit(n_nonzero_coefs=20, precompute=False)
n_found = []
for stop in rows_seen:
    selector.partial_fit(X[stop - CHUNK_ROWS : stop], y[stop - CHUNK_ROWS : stop])
    pursuit.fit(X[:stop], y[:stop])
    n_found.append([np.count_nonzero(m.coef_[active]) for m in (selector, pursuit)])
print("True features found, of 20: ours {}, pursuit {}".format(*n_found[-1]))

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9.5, 3.6), layout="constrained", dpi=90
)
names = ["KaczmarzRegressor", "scaled SGD, tuned in hindsight", "scaled SGD, default"]
left.plot(rows_seen, errors, label=names)
left.axhline(1, color="grey", linestyle=":", label="noise")
left.set_title("30 correlated columns in mixed units\nchunks of 100 rows", size=10)
left.set(xlabel="rows seen", ylabel="RMS error on 5,000 other rows", ylim=(0.9, 3.7))
left.legend(loc="upper right")
names = ["SparseKaczmarzRegressor, one pass", "matching pursuit, refitted on all rows"]
right.plot(rows_seen, n_found, label=names, drawstyle="steps-post")
right.set_title(
    "20 of 1,000 Gaussian features; both are told 20\n"
    "coefficients 0.2 to 2, noise 1, chunks of 100 rows",
    size=10,
)
right.set(xlabel="rows seen", ylabel="true features found")
right.set(ylim=(0, 21), yticks=range(0, 21, 5))
right.legend(loc="lower right")

if len(sys.argv) > 1:
    figure.savefig(sys.argv[1])
else:
    plt.show()
