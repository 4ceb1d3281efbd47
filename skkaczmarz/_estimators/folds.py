"""The splits of a cross-validation, and their training problems."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.model_selection import check_cv

from .._data.containers import is_dask_collection, refuse_unusable
from .._data.memory import MemoryStore
from .._design.cross_products import CrossProducts, add_all_but_one
from .._design.design import Design
from .._solvers.progress import Progress
from .._solvers.search.quadratic import Quadratic
from .._utils.numerics import MAX_SCRATCH_ENTRIES
from .._utils.threads import as_worker, count_jobs, serial_blas
from .._utils.typing import Array, Matrix
from . import validation
from .base import Fit
from .callbacks import Task

Result = TypeVar("Result")


def refuse_dask(name: str, X: Matrix, *others: Any) -> None:
    """Refuse data that the folds would have to gather."""
    refuse_unusable(X, "X")
    if any(map(is_dask_collection, (X, *others))):
        raise TypeError(
            f"{name} does not take Dask collections. Call .compute() on data that fits "
            "in memory, or support_path on the training rows and score the others."
        )


class Folds:
    """The checked data of a fit, split by ``cv``; ``params`` go to its ``split``.

    Rows of weight zero count as deleted, and so does a split left with an empty side.
    ``X`` has the columns of the fit's design, and ``y`` a column for each target.
    """

    def __init__(self, fit: Fit, cv: Any, **params: Any) -> None:
        self._fit, self._full_X = fit, validation.check_features(fit.X)
        self.X = fit.columns.select(self._full_X)
        self.y = np.asarray(fit.y, np.float64).reshape(self.X.shape[0], -1)
        weights = validation.check_weights(fit.sample_weight, len(self.y))
        self.weights = np.ones(len(self.y)) if weights is None else weights
        splits = map(self._weighted_rows, check_cv(cv).split(fit.X, fit.y, **params))
        self.splits = [split for split in splits if all(map(len, split))]
        if not self.splits:
            raise ValueError("cv gave no split with rows to train on and to test on.")
        self._products: list[CrossProducts] = []  # of each split's training rows

    def share_cross_products(self) -> None:
        """Read X once for all splits, if each trains on the test rows of the others.

        That suits a dense X with few enough columns to form all of H.
        """
        (m, n), tests = self.X.shape, [test for _, test in self.splits]
        entries = len(tests) * n * (n + self.y.shape[1])
        if sparse.issparse(self.X) or n > m or entries > MAX_SCRATCH_ENTRIES:
            return
        tested = np.bincount(np.concatenate(tests), minlength=m)
        used = (
            np.bincount(np.concatenate(split), minlength=m) for split in self.splits
        )
        if all((counts == tested).all() for counts in used):
            weights = self.weights / self._fit.design.store.weight_unit
            parts = [CrossProducts.of(self.X, self.y, weights, test) for test in tests]
            self._products = add_all_but_one(parts)

    def training_design(self, number: int, n_jobs: int | None = None) -> Design:
        """Return all rows, weighted by how often the split trains on them: no copy."""
        counts = np.bincount(self.splits[number][0], minlength=len(self.y))
        store = MemoryStore(self.X, self.y, counts * self.weights, n_jobs)
        whole = self._fit.design
        unit, intercept = whole.store.weight_unit, whole.fit_intercept
        if self._products:
            return self._products[number].design(
                store, unit, whole.alpha * unit, intercept
            )
        return Design.measure(store, alpha=whole.alpha * unit, fit_intercept=intercept)

    def quadratic(self, number: int, design: Design) -> Quadratic | None:
        """Return that of a training design, with any penalty, if it needs no pass."""
        if not self._products:
            return None
        return Quadratic.of(design, *self._products[number].standardised(design))

    def rows_as_given(self, rows: Array) -> tuple[Matrix, Array]:
        """Return rows of X on all its columns, and of y in the user's shape."""
        y = self.y[rows]
        return self._full_X[rows], y[:, 0] if self._fit.y_is_vector else y

    def map(
        self,
        solve: Callable[[int, Design, Progress], Result],
        n_jobs: int | None,
        task: Task,
    ) -> tuple[list[Result], bool]:
        """Call ``solve(number, training design, own progress)`` for each split.

        Return the results so far, and whether a callback asked to stop.
        """
        n_splits, whole = len(self.splits), self._fit.progress
        progresses = [
            whole.part(f"fold {k + 1} of {n_splits}") for k in range(n_splits)
        ]

        def run(number: int) -> Result:
            own = progresses[number]
            own.report("measuring the training rows")
            # With n_jobs the folds have the threads. Without, passes may use them.
            design = self.training_design(number, None if n_jobs is None else 1)
            return solve(number, design, own)

        results, stopped, parent = [], False, task.subtask("cross-validation", n_splits)
        with _lazy_map(run, progresses, count_jobs(n_jobs)) as solved:
            for own in progresses:
                fold = parent.subtask("fold")
                results.append(next(solved))
                whole.n_steps += own.n_steps
                own.report(f"done, {own.n_steps} steps")
                if stopped := fold.end():
                    break
        return results, parent.end() or stopped

    def _weighted_rows(self, split: Iterable[ArrayLike]) -> list[Array]:
        rows = np.arange(len(self.y))
        try:
            sides = [
                rows[np.asarray(side)] if np.size(side) else rows[:0] for side in split
            ]
        except IndexError as error:
            raise ValueError(f"cv gave rows that X does not have: {error}") from error
        if self._fit.sample_weight is None:
            return sides
        return [side[self.weights[side] > 0] for side in sides]


@contextmanager
def _lazy_map(
    run: Callable[[int], Result], progresses: list[Progress], n_threads: int
) -> Iterator[Iterator[Any]]:
    """Give each job's result in order, and cancel those whose results are not read."""
    numbers = range(len(progresses))
    n_threads = min(n_threads, len(numbers))
    if n_threads <= 1:
        yield map(run, numbers)
        return
    # scikit-learn's own Parallel would pass on its configuration too. But each of its
    # workers empties the process's warning filters for a while, which others then lack.
    config = get_config()

    def job(number: int) -> Result | None:
        with config_context(**config):
            return None if progresses[number].cancelled else run(number)

    with serial_blas:
        parallel = joblib.Parallel(
            n_threads, backend="threading", return_as="generator"
        )
        results = parallel(map(joblib.delayed(as_worker(job)), numbers))
        try:
            yield results
        finally:
            for progress in progresses:
                progress.cancelled = True
            list(results)  # joblib warns of results that are left
