"""What the estimators that choose a support share."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from .._design.design import Design
from .._solvers.search.solve import Options
from .._utils.parameters import check_choice, check_count, check_flag
from .._utils.random import Seed
from .._utils.threads import count_jobs
from .._utils.typing import Array
from .base import BaseKaczmarz


class BaseSelector(BaseKaczmarz):
    """A linear model on a chosen support: the search's options and its result."""

    always_include: Any
    joint_support: bool
    n_init: int | str
    random_state: Seed

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_flag(self.joint_support, "joint_support")
        if isinstance(self.n_init, str):
            check_choice(self.n_init, "n_init", ("auto",))
        else:
            check_count(self.n_init, "n_init", 1)

    def _search_options(self, design: Design) -> Options:
        names = getattr(self, "feature_names_in_", None)
        return Options(
            forced=read_always_include(self.always_include, design.n_columns, names),
            positive=bool(self.positive),
            joint=bool(self.joint_support),
            n_init=None if self.n_init == "auto" else int(self.n_init),
            n_threads=count_jobs(self.n_jobs),
        )

    def _set_support(self, forced: Array, size: int) -> None:
        support = (self.coef_ != 0) | forced
        if self.joint_support and support.ndim == 2:
            support[:] = support.any(axis=0)
        self.support_, self.support_size_ = support, size


def check_room(size: int, forced: Array) -> None:
    """Refuse a support too small for the columns that it must include."""
    if size < forced.sum():
        raise ValueError(
            f"always_include names {forced.sum()} columns, which count towards the "
            f"support size of {size}. Raise the size."
        )


def read_sizes(support_sizes: Any, forced: Array) -> Array:
    """Return the sizes as a vector, none above the number of columns."""
    if isinstance(support_sizes, str) or not isinstance(support_sizes, Iterable):
        raise TypeError(
            f"support_sizes must be a sequence of integers, got {support_sizes!r}."
        )
    sizes = list(support_sizes)
    if not sizes:
        raise ValueError("support_sizes is empty.")
    for size in sizes:
        check_count(size, "Each of support_sizes", 1)
    check_room(min(sizes), forced)
    return np.array([min(size, len(forced)) for size in sizes], int)


def read_always_include(entries: Any, n_columns: int, names: Array | None) -> Array:
    """Return the mask of the columns given by index or by name."""
    forced = np.zeros(n_columns, bool)
    if entries is None:
        return forced
    if isinstance(entries, str) or not isinstance(entries, Iterable):
        raise TypeError(
            f"always_include must be a list of indices or names, got {entries!r}."
        )
    for entry in entries:
        forced[_column_index(entry, n_columns, names)] = True
    return forced


def _column_index(entry: Any, n_columns: int, names: Array | None) -> int:
    if isinstance(entry, str):
        if names is None or entry not in names:
            raise ValueError(
                f"always_include has {entry!r}, but X has no column of that name."
            )
        return names.tolist().index(entry)
    if not isinstance(entry, Integral) or isinstance(entry, bool):
        raise TypeError(f"always_include must hold indices or names, got {entry!r}.")
    if not -n_columns <= int(entry) < n_columns:
        raise ValueError(
            f"always_include has the index {entry}, but X has {n_columns} feature(s)."
        )
    return int(entry)
