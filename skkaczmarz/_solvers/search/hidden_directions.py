"""A look at what the proof cannot see: columns that nearly cancel.

H holds squares, so it loses the difference of an end and a start time long before X
does, and branch and bound then undervalues each support that has both. On tall X, a QR
factor shows which columns nearly cancel. If they are few, the supports that hold them
are searched again, with those columns projected out by the factor. If they are many,
the proof counts only if what H hides explains no more of y than noise would.
"""

from functools import cached_property
from itertools import combinations
from math import inf

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ..._design.design import Design
from ..._design.factor import find_dependencies, rank_cutoffs, triangular_factor
from ..._utils.linalg import pivoted_qr, solve_triangular
from ..._utils.numerics import EPS, ONLY_ROUNDING
from ..._utils.threads import call_interruptibly
from ..._utils.typing import Array
from .branch_and_bound import (
    WORK_PER_MILLISECOND,
    BranchAndBound,
    Subsets,
    eigenvalues_exceed,
)

# Columns nearly cancel if a combination of norm 1 leaves less than this. Otherwise the
# jitter, of 1e-13 or so, changes an objective by at most a million times itself.
FAINT = 1e-3
# A combination that leaves more than this still has five digits in H.
RESOLVED = 1e-4
# The subsets of at most so many variables that nearly cancel are tried one by one.
MAX_INVOLVED = 8
# Directions that are mere noise are taken for more than that with this probability.
FALSE_ALARMS = 1e-3
# The one pass checks so many sums of the dependencies, which cost little more than one.
N_SUMS = 6
# The work of the QR factor, for each row and square of the columns.
FACTOR_WORK = 2
# The work of decomposing it, for each cube of the columns.
DECOMPOSITION_WORK = 20
# The work of the few calls of LAPACK that one set of variables takes.
WORK_PER_SET = WORK_PER_MILLISECOND // 10
# The factor and its decompositions take the memory of this many copies of H.
HIDDEN_COPIES = 10


class HiddenDirections:
    """The check of the searches of one ``proof``, which reads X at most twice in all.

    The proof's H must be that of the design's ``columns``, and its correlations those
    of the design's targets times ``target_weights``. The defaults are all columns, and
    equal weights.
    """

    def __init__(
        self,
        design: Design,
        proof: BranchAndBound,
        columns: Array | None = None,
        target_weights: Array | None = None,
    ) -> None:
        self._design, self._proof = design, proof
        self._columns = np.arange(design.n_columns) if columns is None else columns
        self._weights = (
            design.n_targets**-0.5 if target_weights is None else target_weights
        )

    def settle(
        self,
        found: Subsets,
        size: int,
        *,
        n_best: int = 1,
        max_work: float = inf,
        deadline: float = inf,
    ) -> Subsets:
        """Return what a search ``found``, or better supports that it could not see.

        The result is unfinished if there may be others, or if ``max_work`` is too
        little to tell.
        """
        if not found.finished or not found.supports or not self.is_in_doubt:
            return found
        if not self._can_factorise(max_work):
            return found._replace(finished=False)
        if not self._involved:
            return found
        if (held_sets := self._sets_to_search(size, max_work)) is None:
            return found if self._hides_only_noise else found._replace(finished=False)
        pool, finished = {tuple(support.tolist()) for support in found.supports}, True
        objectives = sorted(map(self._objective, pool))
        cutoff = objectives[-1] if len(pool) == n_best else inf
        for held in held_sets:
            others = self._projected_proof(held).search(
                size,
                cutoff=cutoff,
                n_best=n_best,
                max_work=max_work / len(held_sets),
                deadline=deadline,
            )
            # A support that lacks variables is no better than one of a larger set.
            pool.update(
                tuple(support.tolist())
                for support in others.supports
                if len(support) >= len(found.supports[0])
            )
            finished &= others.finished
        entries = [(self._objective(support), list(support)) for support in pool]
        return self._proof.rank(entries, n_best, finished or self._hides_only_noise)

    def shows_a_gain(self, max_work: float) -> bool:
        """Tell whether this work shows that H hides more of the targets than noise."""
        in_doubt = self._can_factorise(max_work) and self.is_in_doubt
        return in_doubt and not self._hides_only_noise

    def _can_factorise(self, max_work: float) -> bool:
        """Tell whether this work is enough for the QR factor and its decompositions."""
        n_rows, n = self._design.store.n_weighted_rows, len(self._columns)
        return (FACTOR_WORK * n_rows + DECOMPOSITION_WORK * n) * n * n <= max_work

    def _sets_to_search(self, size: int, max_work: float) -> list[list[int]] | None:
        """Return the sets that nearly cancel and fit the size, unless too many do."""
        count = len(self._involved)
        if count > MAX_INVOLVED or 2**count * WORK_PER_SET > max_work:
            return None
        sets = [held for held in self._cancelling_sets if len(held) <= size]
        each = 4 * WORK_PER_SET + len(self._columns) ** 3
        return sets if len(sets) * each <= max_work else None

    @cached_property
    def is_in_doubt(self) -> bool:
        """Tell whether some columns may nearly cancel, but not exactly."""
        if self._design.is_wide or self._proof.ridge > FAINT**2:
            return False
        if (
            eigenvalues_exceed(self._proof.H, FAINT**2)
            or self._has_small_coefficients()
        ):
            return False
        return not self._has_only_exact_dependence()

    def _has_small_coefficients(self) -> bool:
        """Tell whether H resolves all its directions, and y needs no faint one."""
        H, correlations = self._proof.H, self._proof.correlations
        if not eigenvalues_exceed(H, RESOLVED**2):
            return False
        x = np.linalg.solve(H + np.diag(H.diagonal() == 0), correlations)
        return bool(np.sum(x**2, axis=0).max() <= FAINT**-2)

    def _has_only_exact_dependence(self) -> bool:
        """Check in one pass that H is singular only as duplicates make it."""
        H, design = self._proof.H, self._design
        factor, order, rank, _ = call_interruptibly(
            lapack.dpstrf, H, FAINT**2, flops=len(H) ** 3 / 3
        )
        basis, rest = order[:rank] - 1, order[rank:] - 1
        R = np.triu(factor[:rank, :rank])
        if not eigenvalues_exceed(H[np.ix_(basis, basis)], FAINT**2):
            return False
        terms = solve_triangular(R, factor[:rank, rank:])
        sizes = np.abs(terms)
        noise = np.maximum(self._cutoffs[rest], self._proof.jitter)
        rounding = noise / R.diagonal().min(initial=1)
        if np.any((sizes > rounding) & (sizes < FAINT)):
            return False
        # Unequal weights keep the errors of two dependencies from cancelling in a sum.
        places = np.arange(len(rest))
        sums = np.zeros((min(len(rest), N_SUMS), len(rest)))
        sums[places % N_SUMS, places] = np.sqrt(1 + places / len(rest))
        directions = np.zeros((len(sums), design.n_columns))
        directions[:, self._columns[basis]] = -sums @ terms.T
        directions[:, self._columns[rest]] = sums
        products, squares = design.homogeneous.gradient(directions)
        # The errors of the terms leave a part of A·direction in the span of the basis.
        within = solve_triangular(R, products[:, self._columns[basis]].T, trans="T")
        beyond = squares - (within**2).sum(axis=0)
        return bool(np.all(beyond <= sums**2 @ self._cutoffs[rest] ** 2))

    @cached_property
    def _cutoffs(self) -> Array:
        return rank_cutoffs(self._design.column_noise[self._columns])

    @cached_property
    def _rotated(self) -> tuple[Array, Array]:
        """A and b in few rows: the two parts of their triangular factor."""
        R, n = triangular_factor(self._design, self._columns), len(self._columns)
        return R[:, :n], R[:, n:] * self._weights

    @cached_property
    def _dependencies(self) -> tuple[Array, Array]:
        """The independent columns, and as rows the exact combinations that are zero."""
        order, terms, _ = find_dependencies(self._rotated[0], self._cutoffs)
        null = np.zeros((terms.shape[1], len(order)))
        null[:, order] = np.hstack([-terms.T, np.eye(len(null))])
        null /= self._cutoffs
        return order[: len(terms)], null / np.abs(null).max(axis=1, keepdims=True)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The thin singular value decomposition of the independent columns."""
        A = self._rotated[0][:, self._dependencies[0]]
        return call_interruptibly(np.linalg.svd, A, False, flops=10 * A.size * len(A))

    @cached_property
    def _involved(self) -> list[int]:
        """The variables whose columns take part in a near cancellation."""
        (basis, null), (_, values, right) = self._dependencies, self._spectrum
        is_involved = np.zeros(len(self._columns), bool)
        # Without a column, such a combination leaves about the size of its term.
        is_involved[basis] = np.linalg.norm(right[values < FAINT], axis=0) > FAINT
        # An exact combination with a tiny term nearly cancels without that term, and
        # one that holds an involved column can stand in for it.
        terms = np.abs(null)
        is_large = terms > FAINT
        matters = ((terms > 0) & ~is_large).any(axis=1) | (is_large @ is_involved)
        is_involved |= is_large[matters].any(axis=0)
        return np.unique(self._owners[is_involved]).tolist()

    @cached_property
    def _owners(self) -> Array:
        """The variable of each column."""
        widths = np.diff(self._proof.bounds)
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def _cancelling_sets(self) -> list[list[int]]:
        """The sets of involved variables that nearly cancel, with the forced ones."""
        forced = self._proof.forced
        optional = [j for j in self._involved if j not in forced]
        sets = []
        for count in range(len(optional) + 1):
            for chosen in combinations(optional, count):
                is_held = np.isin(self._owners, [*forced, *chosen])
                values = np.linalg.svd(self._rotated[0][:, is_held], compute_uv=False)
                if np.any((values < FAINT) & (values > ONLY_ROUNDING * EPS)):
                    sets.append([*forced, *chosen])
        return sets

    def _basis(self, variables: list[int] | tuple[int, ...]) -> Array:
        """Return orthonormal columns that span these variables, but for rounding."""
        is_held = np.isin(self._owners, variables)
        Q, _, _, rank = pivoted_qr(self._rotated[0][:, is_held], self._cutoffs[is_held])
        return Q[:, :rank]

    def _objective(self, support: tuple[int, ...]) -> float:
        Q, b = self._basis(support), self._rotated[1]
        return float(np.sum((b - Q @ (Q.T @ b)) ** 2))

    def _projected_proof(self, held: list[int]) -> BranchAndBound:
        """Return the search of the supports that hold just these involved variables.

        Their columns are replaced by an orthonormal basis, which H can see.
        """
        (A, b), Q = self._rotated, self._basis(held)
        A = A * ~np.isin(self._owners, self._involved + held)
        A[:, np.flatnonzero(np.isin(self._owners, held))[: Q.shape[1]]] = Q
        return BranchAndBound(
            A.T @ A,
            A.T @ b,
            forced=np.isin(np.arange(len(self._proof.bounds) - 1), held),
            bounds=self._proof.bounds,
            rounding=self._proof.rounding,
        )

    @cached_property
    def _hides_only_noise(self) -> bool:
        """Tell whether the jitter hides no more of the targets than it would of noise.

        It hides the share jitter / (s² + jitter) of a direction of singular value s.
        For noise the sum is nearly a multiple of χ² (Satterthwaite, 1946), so this is
        an F test.
        """
        (left, values, _), b = self._spectrum, self._rotated[1]
        n_spare = self._design.n_free_rows - len(values)
        shares = self._proof.jitter / (values**2 + self._proof.jitter)
        along = left.T @ b
        hidden = shares @ along**2
        variances = ((b - left @ along) ** 2).sum(axis=0) / max(n_spare, 1)
        degrees = shares.sum() ** 2 / (shares @ shares)
        quantile = (
            special.fdtri(degrees, n_spare, 1 - FALSE_ALARMS) if n_spare > 0 else 0
        )
        allowed = quantile * shares.sum() * variances + self._proof.jitter / FAINT**2
        return bool(np.all(hidden <= allowed))
