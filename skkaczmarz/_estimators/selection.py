"""What the estimators that choose a support share."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from .._solvers.search.sizes import clip_size
from .._solvers.search.solve import Options
from .._utils.parameters import check_choice, check_count, check_flag
from .._utils.random import Seed
from .._utils.threads import count_jobs
from .._utils.typing import Array
from .base import BaseKaczmarz
from .callbacks import Attributes
from .fit import Fit


class BaseSelector(BaseKaczmarz):
    """A linear model on a chosen support: the search's options and its result."""

    _fitted_names: ClassVar[tuple[str, ...]] = ("support_", "support_size_")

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

    def _forced_columns(self) -> Array:
        names = getattr(self, "feature_names_in_", None)
        return read_always_include(self.always_include, self.n_features_in_, names)

    def _search_options(self, fit: Fit) -> Options:
        return Options(
            forced=fit.forced,
            positive=bool(self.positive),
            joint=bool(self.joint_support),
            n_init=None if self.n_init == "auto" else int(self.n_init),
            n_threads=count_jobs(self.n_jobs),
        )

    def _model(self, fit: Fit, coef: Array) -> Attributes:
        model = super()._model(fit, coef)
        support = (coef.astype(fit.dtype) != 0) | fit.forced
        if self.joint_support:
            support[:] = support.any(axis=0)
        return {**model, "support_": fit.as_attribute(support)}


def largest_size(fit: Fit) -> int:
    """Return the size to which all larger ones are clipped."""
    return clip_size(fit.design, fit.design.n_columns, fit.forced)


def read_always_include(entries: Any, n_columns: int, names: Array | None) -> Array:
    """Return the ascending indices of the columns given by index or by name."""
    if entries is None:
        return np.arange(0)
    if isinstance(entries, str) or not isinstance(entries, Iterable):
        raise TypeError(
            f"always_include must be a list of indices or names, got {entries!r}."
        )
    indices = {_column_index(entry, n_columns, names) for entry in entries}
    return np.array(sorted(indices), np.intp)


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
    return int(entry) % n_columns
