"""Compressed sensing of images and scans, each with 128 × 128 unknowns.

The photograph is scikit-image's ``camera``, by Lav Varshney (CC0).
"""

from functools import partial

import numpy as np
import pywt
from scipy import fft, ndimage, sparse
from skimage import data, transform

from .sensing import as_operator, measured, ricker_wavelet, spikes, zero_filled

SIDE = 128
SHAPE = SIDE, SIDE


class Wavelets:
    """An orthogonal transform of four levels, with all coefficients in one square."""

    def __init__(self, name):
        self._options = {"wavelet": name, "mode": "periodization"}
        _, self._places = self._packed(np.zeros(SHAPE))

    def analyse(self, image):
        return self._packed(image)[0]

    def synthesise(self, square):
        levels = pywt.array_to_coeffs(square, self._places, output_format="wavedec2")
        return pywt.waverec2(levels, **self._options)

    def _packed(self, image):
        return pywt.coeffs_to_array(pywt.wavedec2(image, level=4, **self._options))


def photograph():
    image = transform.resize(data.camera(), SHAPE, anti_aliasing=True)
    return image / image.max()


def make_blur():
    """Return the cyclic convolution with 1 / (1 + i² + j²), for |i|, |j| ≤ 4."""
    i, j = np.meshgrid(*[fft.fftfreq(SIDE, 1 / SIDE)] * 2)
    kernel = (np.maximum(abs(i), abs(j)) <= 4) / (1 + i**2 + j**2)
    gains = fft.rfft2(kernel).real / kernel.sum()
    return lambda image: fft.irfft2(gains * fft.rfft2(image))


def blurred_photograph(rng):
    """Sparco 701: the unknowns are Haar wavelets."""
    blur, haar = make_blur(), Wavelets("haar")
    A = as_operator(
        lambda x: blur(haar.synthesise(x)),
        lambda y: haar.analyse(blur(y)),
        SHAPE,
        SHAPE,
    )
    return measured(A, haar.analyse(photograph()).ravel(), rng, deviation=2**0.5 / 256)


def blurred_points(rng):
    """Sparco 702: one pixel in a hundred is 1 or −1."""
    blur, x = make_blur(), np.sign(spikes(SIDE**2, SIDE**2 // 100, rng))
    return measured(as_operator(blur, blur, SHAPE, SHAPE), x, rng, deviation=5e-4)


def few_views(rng):
    """From scikit-learn's example on tomography: outlines of blobs, from 18 angles."""
    rows, columns = np.indices(SHAPE).reshape(2, -1) - (SIDE - 1) / 2
    views = []
    for angle in np.linspace(0, np.pi, SIDE // 7, endpoint=False):
        # Each pixel is shared between the two detectors nearest to its shadow.
        shadows = np.cos(angle) * rows - np.sin(angle) * columns + (SIDE - 1) / 2
        distances = abs(np.arange(SIDE)[:, np.newaxis] - shadows)
        views.append(sparse.csr_array(np.maximum(1 - distances, 0)))
    seeds = zero_filled(np.ones(36), tuple(rng.integers(SIDE, size=(2, 36))), SHAPE)
    density = ndimage.gaussian_filter(seeds, SIDE / 36)
    in_view = np.hypot(rows, columns).reshape(SHAPE) < SIDE / 2
    blobs = in_view & (density > density.mean())
    outlines = blobs & ~ndimage.binary_erosion(blobs)
    return measured(sparse.vstack(views), 1.0 * outlines.ravel(), rng, deviation=0.15)


def missing_traces(rng):
    """From PyLops: three plane waves at 42 of 70 receivers. x is their 2-D spectrum."""
    times, metres = 0.004 * np.arange(80), 2.0 * np.arange(70)[:, np.newaxis]
    gather = np.zeros((70, 80))
    for start, degrees, size in (0.1, 0, 1), (0.2, 30, -2), (0.28, -80, 0.5):
        delays = start + metres * np.sin(np.radians(degrees)) / 1500
        gather += size * ricker_wavelet(times - delays)
    recorded = rng.permutation(70)[:42], slice(80)

    def to_gather(x):
        return fft.ifft2(x.reshape(SHAPE), norm="ortho")[:70, :80]

    A = as_operator(
        lambda x: to_gather(x)[recorded],
        lambda y: fft.fft2(zero_filled(y, recorded, SHAPE), norm="ortho"),
        SHAPE,
        (42, 80),
        complex,
    )
    x = fft.fft2(gather, SHAPE, norm="ortho").ravel()
    return measured(A, x, rng, to_signal=to_gather)


def k_space_mask(fraction, in_lines, rng):
    """Sample the centre of k-space fully, and ever less of it further out."""
    frequencies = 2 * abs(fft.fftfreq(SIDE))
    distances = np.hypot(frequencies, frequencies[:, np.newaxis]) / np.sqrt(2)
    radii, power = (frequencies[:, np.newaxis], 3) if in_lines else (distances, 5)
    waits = (
        rng.exponential(size=radii.shape) / (1.02 - radii) ** power * (radii >= 0.08)
    )
    return np.broadcast_to(waits <= np.quantile(waits, fraction), SHAPE)


def coil_sensitivities(n_coils):
    """Return smooth maps for coils around the image, whose squares sum to one."""
    if n_coils == 1:
        return np.ones((1, *SHAPE))
    axis = np.linspace(-1, 1, SIDE)
    coils = 1.2 * np.exp(2j * np.pi * (np.arange(n_coils) + 0.5) / n_coils)
    offsets = axis[:, np.newaxis] + 1j * axis - coils[:, np.newaxis, np.newaxis]
    maps = offsets / abs(offsets) * np.exp(-(abs(offsets) ** 2) / 1.5)
    return maps / np.linalg.norm(maps, axis=0)


def mri(rng, fraction=0.25, in_lines=False, n_coils=1):
    """Part of the photograph's k-space. The unknowns are Daubechies wavelets."""
    mask, maps = k_space_mask(fraction, in_lines, rng), coil_sensitivities(n_coils)
    wavelets, sampled = Wavelets("db4"), np.s_[:, mask]

    def forward(x):
        return fft.fft2(maps * wavelets.synthesise(x), norm="ortho")[sampled]

    def adjoint(y):
        images = fft.ifft2(zero_filled(y, sampled, maps.shape), norm="ortho")
        return wavelets.analyse(np.sum(maps.conj() * images, axis=0))

    A = as_operator(forward, adjoint, SHAPE, (n_coils, mask.sum()), complex)
    return measured(A, wavelets.analyse(photograph() + 0j).ravel(), rng, decibels=40)


IMAGES = {
    "Blurred photograph": blurred_photograph,
    "Blurred points": blurred_points,
    "Tomography, 18 views": few_views,
    "Seismic gather, missing traces": missing_traces,
    "MRI, points": mri,
    "MRI, lines": partial(mri, fraction=0.35, in_lines=True),
    "MRI, lines, four coils": partial(mri, in_lines=True, n_coils=4),
}
