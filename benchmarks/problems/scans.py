"""Scans under ASTRA's projectors on the processor: two measured, and one simulated."""

import astra
import numpy as np

from .recovery import data_folder
from .structured import phantom

# Of the neutron scan's 512 detectors, these measure nothing.
DEAD_DETECTORS = np.array([325, 357])


def operator(side, angles, n_detectors=None, model="linear"):
    """Return the parallel rays of these angles through a square image."""
    rays = astra.create_proj_geom("parallel", 1.0, n_detectors or side, angles)
    grid = astra.create_vol_geom(side)
    return astra.OpTomo(astra.create_projector(model, rays, grid))


def stored(projector):
    """Return an operator's matrix, as canonical CSR in single precision."""
    A = astra.matrix.get(astra.projector.matrix(projector.proj_id))
    A.sum_duplicates()
    return A.astype(np.float32)


class MeasuredScan:
    """A scan binned to ``side`` detectors, of which some angles are held out.

    Those are every fifth angle or, with ``every``, all but each such angle. ``slices``
    has the fitted measurements of each slice in a column, and ``b`` those of the first.
    """

    def __init__(self, name="tooth", side=256, every=None):
        with np.load(data_folder() / f"scan_{name}.npz") as file:
            angles, sinograms = file["angles"], file["sinogram"].astype(float)
        sinograms = sinograms.reshape(*sinograms.shape[:2], side, -1).mean(axis=3)
        numbers = np.arange(len(angles))
        is_fitted = numbers % every == 0 if every else numbers % 5 != 2
        self.side, self.angles = side, angles[is_fitted]
        self.slices = sinograms[:, is_fitted].reshape(len(sinograms), -1).T
        self.b = self.slices[:, 0].copy()
        self.projector = operator(side, self.angles)
        self._unseen = operator(side, angles[~is_fitted])
        self._unseen_sinogram = sinograms[0, ~is_fitted]

    def blocks(self):
        """Return one operator for each fitted angle."""
        return [operator(self.side, [angle]) for angle in self.angles]

    def error(self, x, detectors=slice(None)):
        """Return the relative error with which x predicts the held-out angles."""
        measured = self._unseen_sinogram[:, detectors]
        misfit = self._unseen.FP(x)[:, detectors] - measured
        return np.linalg.norm(misfit) / np.linalg.norm(measured)


def grazed_scan():
    """Return A, b with 1% noise, and a 48×48 image that some rays only graze."""
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, 90, endpoint=False)
    A, image = stored(operator(48, angles, 72, "strip")), phantom(48, rng)
    exact = A @ image
    noise = 0.01 * np.sqrt(np.mean(exact**2)) * rng.standard_normal(len(exact))
    return A, exact + noise, image
