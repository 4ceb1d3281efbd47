"""A photograph from a quarter of its measurements, by recover_sparse and by spgl1.

The photograph is scikit-learn's flower.jpg, by vultilion on Flickr (CC BY 2.0).

Usage: python docs/examples/photograph.py [picture.png]
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import dct, dctn, idct, idctn
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_sample_image
from spgl1 import spg_bp

from skkaczmarz import recover_sparse

SIDE = 256
image = load_sample_image("flower.jpg")[85 : 85 + SIDE, 185 : 185 + SIDE, 0] / 255

# As in a single-pixel camera, each measurement mixes all pixels: they get random signs,
# and a quarter of their transform is kept. The unknowns are the image's 2-D DCT.
rng = np.random.default_rng(0)
signs = rng.choice([-1, 1], image.size)
kept = rng.choice(image.size, image.size // 4, replace=False)


def to_image(x):
    return idctn(x.reshape(SIDE, SIDE), norm="ortho")


def measure(pixels):
    return dct(signs * pixels.ravel(), norm="ortho")[kept]


def adjoint(measurements):
    full = np.zeros(image.size)
    full[kept] = measurements.ravel()
    pixels = signs * idct(full, norm="ortho")
    return dctn(pixels.reshape(SIDE, SIDE), norm="ortho").ravel()


A = LinearOperator(
    (len(kept), image.size), lambda x: measure(to_image(x)), adjoint, dtype=float
)
b = measure(image)
# spgl1 0.0.3 calls np.isreal(A).all(), which on NumPy 2.5 needs this attribute.
A.imag = np.float64(0)

methods = {
    "recover_sparse": lambda: recover_sparse(A, b, random_state=0).x,
    "spgl1": lambda: spg_bp(A, b)[0],
}
images = {"The photograph": image}
for name, method in methods.items():
    start = time.perf_counter()
    found = to_image(method())
    error = np.linalg.norm(found - image) / np.linalg.norm(image)
    print(f"{name}: error {error:.1%} in {time.perf_counter() - start:.2g} s")
    images[f"{name}: error {error:.1%}"] = found

figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), layout="constrained")
for ax, (title, shown) in zip(axes, images.items(), strict=True):
    ax.imshow(shown, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.suptitle(
    f"{len(b):,} measurements of {image.size:,} pixels, no noise; "
    "default settings, sparsity not told"
)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
