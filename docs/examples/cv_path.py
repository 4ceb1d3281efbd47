"""The cross-validation curve and the coefficient path over support sizes.

Usage: python docs/examples/cv_path.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from skkaczmarz import SparseKaczmarzRegressorCV, SupportSizeDisplay, support_path

rng = np.random.default_rng(0)
X = rng.standard_normal((120, 300))
truth = np.zeros(300)
truth[::50] = 3, -2.5, 2, -1.5, 1, -0.8
y = X @ truth + 1.2 * rng.standard_normal(120)

sizes = np.arange(1, 16)
model = SparseKaczmarzRegressorCV(sizes, random_state=0).fit(X, y)
coefs, _ = support_path(X, y, sizes, random_state=0)  # one column for each size
print(f"True columns:   {np.flatnonzero(truth)}")
print(f"Chosen columns: {np.flatnonzero(model.support_)}")

figure, (curve, path) = plt.subplots(
    1, 2, figsize=(9, 3.4), sharex=True, layout="constrained"
)
figure.suptitle("120 × 300 Gaussian X, 6 true columns, noise of 1.2, 5 folds")
SupportSizeDisplay.from_estimator(model, ax=curve)
others = path.plot(sizes, coefs[coefs.any(axis=1) & (truth == 0)].T, color="0.7")
true = path.plot(sizes, coefs[truth != 0].T, color="C0", marker=".")
path.legend(
    [true[0], others[0]], ["True columns", "Others"], loc="lower right", ncols=2
)
path.axvline(model.support_size_, color="0.3", linestyle="--")
path.set(xlabel="Support size", ylabel="Coefficient", ylim=(-4, 3.5))
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
