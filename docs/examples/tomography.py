"""A 128×128 scan with noise and wild rays, beside filtered back-projection (FBP).

Needs scikit-image.

Usage: python docs/examples/tomography.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, sparse
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, radon, resize

from skkaczmarz import randomized_kaczmarz

SIDE, N_ANGLES, NOISE, WILD = 128, 90, 0.01, 0.05
ANGLES = np.linspace(0, 180, N_ANGLES, endpoint=False)


def view(degrees):
    """Return the rays of one angle: each pixel is shared by its two nearest rays."""
    down, across = np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE // 2
    angle = np.radians(degrees)
    position = SIDE // 2 + across * np.cos(angle) - down * np.sin(angle)
    rays = np.floor(position).astype(int) + np.array([[0], [1]])
    hit = (rays >= 0) & (rays < SIDE) & (np.hypot(down, across) < SIDE // 2)
    entries = (1 - abs(position - rays))[hit], (rays[hit], hit.nonzero()[1])
    return sparse.csr_array(entries, shape=(SIDE, SIDE**2))


def error(image):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def best_fbp(sinograms):
    """Give FBP its best chance: the sinogram and filter that come closest."""
    filters = "ramp", "shepp-logan", "cosine", "hamming", "hann"
    images = (iradon(s, ANGLES, filter_name=f) for s in sinograms for f in filters)
    return min((image.clip(0) for image in images), key=error)


def kaczmarz(quantile):
    result = randomized_kaczmarz(
        A,
        sinogram.T.ravel(),
        rows="shuffled",
        relaxation=0.2,
        bounds=(0, None),
        quantile=quantile,
        damp=0.5,  # for the rays that only graze the image
        max_steps=100 * A.shape[0],
        random_state=0,
    )
    return result.x.reshape(SIDE, SIDE)


# The data come from scikit-image's projector, which A only approximates.
rng = np.random.default_rng(0)
truth = resize(shepp_logan_phantom(), (SIDE, SIDE))
exact = radon(truth, ANGLES)
sinogram = exact + NOISE * np.sqrt(np.mean(exact**2)) * rng.standard_normal(exact.shape)
wild = rng.permutation(exact.size).reshape(exact.shape) < WILD * exact.size
sinogram[wild] += exact.max() * rng.uniform(0.5, 1, wild.sum())
A = sparse.vstack([view(angle) for angle in ANGLES], format="csr")

# The usual defence for FBP: replace the rays that are far above the local median.
medians = [ndimage.median_filter(sinogram, size) for size in (3, 5, (1, 5))]
cleaned = [np.where(sinogram - m > exact.max() / 4, m, sinogram) for m in medians]

images = {
    "Shepp–Logan phantom": truth,
    "FBP": best_fbp([sinogram]),
    "FBP, outliers replaced": best_fbp(cleaned),
    "Kaczmarz": kaczmarz(None),
    "Kaczmarz, quantile=0.94": kaczmarz(0.94),
}
figure, axes = plt.subplots(1, 5, figsize=(12, 3.5), layout="constrained")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=0.6)
    ax.set(title=name, xticks=[], yticks=[])
    if image is not truth:
        ax.set_xlabel(f"relative error {error(image):.2f}")
        print(f"{name}: {ax.get_xlabel()}")
figure.supxlabel(
    f"{SIDE}×{SIDE} pixels, {N_ANGLES} angles, {NOISE:.0%} noise, "
    f"{WILD:.0%} wild rays. All are clipped at 0, and drawn from 0 to 0.6.\n"
    "Both methods are tuned on this image. "
    "FBP: the best of five filters and three medians. "
    "Kaczmarz: 100 shuffled sweeps, relaxation 0.2, damp 0.5.",
    fontsize="medium",
)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)
else:
    plt.show()
