"""The best few supports of each size for one target, and how well each of them fits."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.factor import rank_cutoffs, triangular_factor
from ..._utils.linalg import pivoted_qr
from ..._utils.typing import Array
from ..progress import Progress
from .driver import Driver
from .problem import Options
from .proof import Prover
from .solve import Search, limit_blas
from .variables import as_variables


class Listed(NamedTuple):
    """One of the best supports of a size."""

    size: int
    place: int  # 1 for the best
    optimal: bool  # whether the places at this size are proved
    columns: Array  # ascending
    n_optional: int  # its variables that are not forced
    objective: float  # 1 for the empty support
    squares: float  # the same without the penalty
    n_independent: int  # the rank of its columns


def list_best_supports(
    design: Design,
    sizes: Array,
    n_best: int,
    options: Options,
    progress: Progress,
    rng: Generator,
) -> list[Listed]:
    """Return up to ``n_best`` supports for each of the ascending, clipped sizes."""
    variables = as_variables(design, options.groups)
    forced = variables.mask_of(options.forced).nonzero()[0]
    # With a constant target all supports tie, and a fit takes only the forced columns.
    supports = {size: [forced] for size in sizes.tolist()}
    searched = [
        size for size in supports if size > len(forced) and design.target_norms[0]
    ]
    unproved: list[int] = []
    with limit_blas(design):
        if searched:
            search = Search(design, searched[-1], options, progress, rng)
            unproved = _search(search, searched, n_best, supports)
        used = np.unique(
            np.concatenate([s for some in supports.values() for s in some])
        )
        fits = _Fits(design, np.sort(variables.columns_of(used)))
        table = []
        for size, some in supports.items():
            rows = []
            for support in some:
                columns = np.sort(variables.columns_of(support))
                n_optional, optimal = len(support) - len(forced), size not in unproved
                fit = fits.fit(columns)
                rows.append(Listed(size, 0, optimal, columns, n_optional, *fit))
            if size in unproved:
                rows.sort(key=lambda row: row.objective)
            table += [
                row._replace(place=at + 1) for at, row in enumerate(rows[:n_best])
            ]
    return table


def _search(
    search: Search, sizes: list[int], n_best: int, supports: dict[int, list[Array]]
) -> list[int]:
    """Store the supports of each size, and return the sizes that are not proved."""
    problem = search.problem(np.arange(1))
    prover, unproved = Prover(search.starts.design, problem, search.options), []
    for size in sizes:
        supports[size], _, finished = prover.list_best(size, n_best)
        unproved += [] if finished else [size]
    if not unproved:
        return []
    # An unfinished tree has seen only a corner of all supports, so swaps may do better.
    driver = Driver(problem, search.starts, search.options._replace(exact=False))
    for sized, outcome in driver.follow(unproved):
        found, met = outcome.subset.variables, supports[sized.size]
        if not any(np.array_equal(found, support) for support in met):
            met.append(found)
    return unproved


class _Fits:
    """Fits on parts of some columns, by one QR factor of them all."""

    def __init__(self, design: Design, columns: Array) -> None:
        self._design, self._columns = design, columns
        self._factor = triangular_factor(design.with_alpha(0.0), columns)

    def fit(self, columns: Array) -> tuple[float, float, int]:
        """Return the objective, the same without its penalty, and the columns' rank."""
        design, b = self._design, self._factor[:, -1]
        columns = columns[design.scale[columns] > 0]
        if not len(columns):
            return float(b @ b), float(b @ b), 0
        A = self._factor[:, self._columns.searchsorted(columns)]
        norms = design.column_norms[columns] * design.scale[columns]
        Q, _, _, rank = pivoted_qr(
            A, norms * rank_cutoffs(design.column_noise[columns])
        )
        Q = Q[:, :rank]
        if design.alpha:
            Q = np.linalg.qr(np.vstack([A, np.diag(design.penalty[columns] ** 0.5)]))[0]
        padded = np.pad(b, (0, len(Q) - len(b))) if design.alpha else b
        squares = (padded - Q @ (Q.T @ padded)) ** 2
        return float(squares.sum()), float(squares[: len(b)].sum()), rank
