"""The best few supports of each size for one target, and how well each of them fits."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._design.design import Design
from ..._design.factor import rank_cutoffs, triangular_factor
from ..._utils.linalg import pivoted_qr
from ..._utils.typing import Array
from ..progress import Progress
from .branch_and_bound import Subsets
from .driver import Driver
from .problem import Options
from .proof import Prover
from .solve import Search, limit_blas
from .variables import as_variables

# A fit that is worse than the proof's by this much has left out a column as dependent,
# which the proof could just tell from the others.
MAX_DISAGREEMENT = 1e-5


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
    found = {size: Subsets([forced], [1.0], True) for size in sizes.tolist()}
    searched = [size for size in found if size > len(forced) and design.target_norms[0]]
    with limit_blas(design):
        if searched:
            search = Search(design, searched[-1], options, progress, rng)
            found |= _search(search, searched, n_best)
        used = np.concatenate([s for some in found.values() for s in some.supports])
        fits, table = _Fits(design, np.sort(variables.columns_of(np.unique(used)))), []
        for size, (supports, objectives, optimal) in found.items():
            rows = []
            for support in supports:
                columns = np.sort(variables.columns_of(support))
                fit = fits.fit(columns)
                rows.append(
                    Listed(size, 0, False, columns, len(support) - len(forced), *fit)
                )
            optimal = optimal and all(
                row.objective <= objective + MAX_DISAGREEMENT
                for row, objective in zip(rows, objectives, strict=True)
            )
            if not optimal:
                rows.sort(key=lambda row: row.objective)
            for place, row in enumerate(rows[:n_best], 1):
                table.append(row._replace(place=place, optimal=optimal))
    return table


def _search(search: Search, sizes: list[int], n_best: int) -> dict[int, Subsets]:
    """Return the supports of each size. Only those that are proved are in order."""
    problem = search.problem(np.arange(1))
    prover = Prover(search.starts.design, problem, search.options)
    found = {size: prover.list_best(size, n_best) for size in sizes}
    if unproved := [size for size in sizes if not found[size].finished]:
        # An unfinished tree has seen few of the supports, so swaps may do better.
        driver = Driver(problem, search.starts, search.options._replace(exact=False))
        for sized, outcome in driver.follow(unproved):
            support, met = outcome.subset.variables, found[sized.size].supports
            if not any(np.array_equal(support, other) for other in met):
                met.append(support)
    return found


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
            total = float(design.target_norms[0] > 0)
            return total, total, 0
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
