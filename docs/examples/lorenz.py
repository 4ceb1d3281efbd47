"""Find the Lorenz equations from a noisy trajectory, with one support size for each.

Each derivative is regressed on all monomials up to the third degree, as in Brunton,
Proctor and Kutz's sparse identification of nonlinear dynamics (PNAS 113, 2016).

Usage: python docs/examples/lorenz.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import savgol_filter
from sklearn.preprocessing import PolynomialFeatures

from skkaczmarz import SparseKaczmarzRegressor

STEP, NOISE = 0.002, 0.1
times = np.arange(0, 20, STEP)


def lorenz(state):
    x, y, z = state
    return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z


def simulate(rates):
    """Return the trajectory whose derivative at each state is rates(state)."""
    span, start = times[[0, -1]], [-8, 7, 27]
    return solve_ivp(lambda _, u: rates(u), span, start, t_eval=times, rtol=1e-8).y.T


truth = simulate(lorenz)
measured = truth + np.random.default_rng(0).normal(scale=NOISE, size=truth.shape)

# Local polynomials smooth the measurements, and estimate their derivatives.
states, rates = (
    savgol_filter(measured, 31, 4, deriv=order, delta=STEP, axis=0) for order in (0, 1)
)
# The columns are the candidate terms, and the constant is one of them.
library = PolynomialFeatures(3).fit(states)
model = SparseKaczmarzRegressor([2, 3, 2], fit_intercept=False, random_state=0)
model.fit(library.transform(states), rates)

names, equations = library.get_feature_names_out(["x", "y", "z"]), []
for variable, coef in zip("xyz", model.coef_, strict=True):
    terms = (f"{coef[j]:+.2f} {names[j]}" for j in np.flatnonzero(coef))
    equations.append(f"d{variable}/dt = {' '.join(terms)}")
print(*equations, sep="\n")

# Simulate the equations that were found, to draw them beside the measurements.
found = simulate(lambda state: model.coef_ @ np.prod(state**library.powers_, axis=1))

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 4.2), sharex=True, sharey=True, layout="constrained"
)
left.plot(*measured[:, ::2].T, ".", markersize=1)
left.set(title=f"{len(times):,} measurements, noise of {NOISE}", xlabel="x", ylabel="z")
right.plot(*found[:, ::2].T, color="C1", linewidth=0.7)
right.set(
    title=f"The fit, told 2, 3 and 2 terms of {len(names)}", xlabel="x", ylim=(-8, 48)
)
right.text(
    0.03, 0.03, "\n".join(equations), family="monospace", transform=right.transAxes
)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
