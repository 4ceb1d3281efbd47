"""Conjugate directions for H x = b, where H is Hermitian and positive semi-definite.

Directions d are conjugate if dᵢᴴ H dⱼ = 0, so that a step along one spoils none of the
earlier steps. With a fixed preconditioner, a short recurrence keeps them so (Hestenes
and Stiefel, 1952). With one that changes, as random projections do, each new direction
must be made conjugate to a ``Window`` of stored ones (Notay, 2000).
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._kernels.window import extend
from .._utils.linalg import product
from .._utils.typing import Array

# The most directions that a round adds to a shared window. Gram–Schmidt among them
# runs at a tenth of the speed of matrix products.
MAX_BLOCK = 128
# From this many new directions on, matrix products take the window out of them.
MIN_PRODUCT_BLOCK = 4


def conjugate_directions(
    multiply: Callable[[Array], Array],
    residual: Array,
    precondition: Callable[[Array], Array],
) -> Iterator[tuple[float, Array, Array]]:
    """Yield the length and direction of each step, and the residual after it.

    The caller adds length × direction to x, and decides when to stop. The steps end by
    themselves only at a direction without curvature, which is zero or rounding.
    """
    direction, previous = np.zeros_like(residual), np.inf
    while True:
        preconditioned = precondition(residual)
        squares = float(np.vdot(residual, preconditioned).real)
        direction = preconditioned + squares / previous * direction
        image = multiply(direction)
        curvature = float(np.vdot(direction, image).real)
        if not (curvature > 0 and squares > 0):
            return
        length, previous = squares / curvature, squares
        residual = residual - length * image
        yield length, direction, residual


class Window:
    """Directions d and their images H d, in arrays of (n_groups, n_directions, n).

    Either each target is a group and keeps its latest ``limit`` directions, or all
    targets share one group, which grows until it spans the space: block conjugate
    gradients (O'Leary, 1980). The directions of a group are orthonormal under H.
    """

    def __init__(self, shape: tuple[int, ...], limit: int, *, shared: bool) -> None:
        n_targets, n = shape
        self._shared, n_groups = shared, 1 if shared else n_targets
        self._limit = n if shared else limit
        self._pairs = np.empty((2, n_groups, min(16, self._limit), n))
        self._n_added = 0

    @property
    def spans_all(self) -> bool:
        return self._shared and self._n_added >= self._limit

    def choose_targets(self, urgency: Array) -> Array | slice:
        """Return the targets to find directions for; urgency zero needs none."""
        if not self._shared or len(urgency) == 1:
            return slice(None)
        room = min(self._limit - self._n_added, MAX_BLOCK, np.count_nonzero(urgency))
        return np.argsort(-urgency, kind="stable")[:room]

    def new_parts(self, found: Array) -> Array:
        """Return what the window lacks of some directions for each chosen target."""
        found = self._grouped(found)
        if self._n_added:
            found = found - product(_overlaps(found, self._images), self._directions)
        if self._shared and found.shape[1] > 1:
            found = found[:, : self._limit - self._n_added]
            # Similar targets give similar directions. Taken after the pass, their small
            # differences would magnify its rounding.
            extend(np.empty((2, *found.shape)), 0, found, found.copy())
            kept = found[0].any(axis=1)
            kept[0] = True  # The pass that follows needs at least one vector.
            found = found.compress(kept, axis=1)
        return found

    def add(self, directions: Array, images: Array) -> None:
        """Orthonormalise in place and store; a dependent direction becomes zero."""
        first, end = self._n_added, self._n_added + directions.shape[1]
        self._make_room(end)
        if end - first < MIN_PRODUCT_BLOCK or not self._shared:
            extend(self._pairs, first, directions, images)
        else:
            curvatures = np.add.reduce(directions * images, axis=2)
            overlaps = _overlaps(directions, self._images)
            directions -= product(overlaps, self._directions)
            images -= product(overlaps, self._images)
            extend(self._pairs[:, :, first:], 0, directions, images, curvatures)
        self._n_added = end

    def minimise(self, gradient: Array) -> tuple[Array, Array]:
        """Return each target's best step s within its window, and H s."""
        lengths = _overlaps(self._grouped(gradient), self._directions)
        return (
            product(lengths, self._directions).reshape(gradient.shape),
            product(lengths, self._images).reshape(gradient.shape),
        )

    def _grouped(self, vectors: Array) -> Array:
        return vectors.reshape(self._pairs.shape[1], -1, vectors.shape[-1])

    @property
    def _directions(self) -> Array:
        return self._pairs[0, :, : self._n_added]

    @property
    def _images(self) -> Array:
        return self._pairs[1, :, : self._n_added]

    def _make_room(self, size: int) -> None:
        if (capacity := self._pairs.shape[2]) < min(size, self._limit):
            more = list(self._pairs.shape)
            more[2] = min(2 * size, self._limit) - capacity
            self._pairs = np.concatenate([self._pairs, np.empty(more)], axis=2)


def _overlaps(vectors: Array, others: Array) -> Array:
    return product(vectors, others.swapaxes(1, 2))
