"""What the estimators that choose a support share."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._design.design import Design
from .._design.distinct import weights_unlike_counts
from .._solvers.search import sizes
from .._solvers.search.criteria import count_rows
from .._solvers.search.solve import Options, SearchResult
from .._solvers.search.variables import MAX_NARROW_VARIABLES
from .._utils.parameters import Seed, check_choice, check_count, check_flag
from .._utils.threads import count_jobs
from .._utils.typing import Array, Matrix
from .base import BaseKaczmarz, BaseLinearModel, Fit
from .callbacks import Attributes
from .convergence import UNSCALED_WEIGHTS, warn
from .feature_groups import NEEDS_NAMES, read_feature_groups
from .variable_names import VariableOfColumn

# The criteria take the sum of the weights for the number of rows. If the mean weight is
# below this, the weights were probably scaled with no thought of that.
MIN_MEAN_WEIGHT = 0.5


class BaseSearch(BaseLinearModel):
    """A linear model on a chosen support: the search's options and its result."""

    _fitted_names: ClassVar[tuple[str, ...]] = (
        "selected_groups_",
        "support_",
        "support_size_",
    )

    always_include: Any
    feature_groups: Any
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
        if self.positive and self.feature_groups is not None:
            raise ValueError(
                "positive=True cannot be combined with feature_groups. Choose the "
                "groups first, with SupportSelector, and then fit "
                "KaczmarzRegressor(positive=True) on their columns."
            )
        if self.tol >= 1:
            warn(
                f"tol={self.tol} ends the search at once. It is a fraction of the "
                "objective, such as 1e-10, and not a bound on the residual as in "
                "OrthogonalMatchingPursuit. To let the data choose the size, use "
                "support_size='ebic' or SparseKaczmarzRegressorCV."
            )

    def _read_training_data(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        earlier_columns: Array | None = None,
    ) -> Fit:
        fit = super()._read_training_data(X, y, sample_weight, earlier_columns)
        if self.feature_groups is not None:
            names = getattr(self, "feature_names_in_", None)
            fit.groups = read_feature_groups(self.feature_groups, fit.columns, names)
            labels = fit.groups.in_design
            fit.forced = np.isin(labels, labels[fit.forced])
        return fit

    def _forced_columns(self) -> Array:
        names = getattr(self, "feature_names_in_", None)
        return read_always_include(self.always_include, self.n_features_in_, names)

    def _search_options(self, fit: Fit) -> Options:
        return Options(
            forced=fit.forced,
            positive=bool(self.positive),
            joint=bool(self.joint_support),
            n_init=None if self.n_init == "auto" else int(self.n_init),
            n_threads=count_jobs(self.n_jobs) if self._can_use_threads(fit) else 1,
            groups=group_numbers(fit),
        )

    def _can_use_threads(self, fit: Fit) -> bool:
        """One narrow search cannot, and joblib's answer costs 2% of its time."""
        return fit.design.n_targets > 1 or fit.design.n_columns > MAX_NARROW_VARIABLES

    def _model(self, fit: Fit, coef: Array) -> Attributes:
        model = super()._model(fit, coef)
        support = self._support(fit, coef.astype(fit.dtype, copy=False).astype(bool))
        model["support_"] = support[0] if fit.y_is_vector else support
        model["selected_groups_"] = None
        if fit.groups is not None:
            labels = [fit.groups.labels_in(row) for row in support]
            model["selected_groups_"] = self._for_each_support(fit, labels)
        return model

    def _support(self, fit: Fit, nonzero: Array) -> Array:
        """Return each target's chosen columns of X, given its non-zero coefficients."""
        support = nonzero | fit.forced
        if self.joint_support:
            support[:] = support.any(axis=0)
        support = fit.columns.spread(support)
        return support if fit.groups is None else fit.groups.spread(support)

    def _for_each_support(self, fit: Fit, by_target: list[Any]) -> Any:
        """Return the one entry of a single support, or the list of separate ones."""
        return by_target[0] if fit.y_is_vector or self.joint_support else by_target


class BaseSelector(BaseSearch, BaseKaczmarz):
    """A regressor on a chosen support, which may be proved the best."""

    _fitted_names: ClassVar[tuple[str, ...]] = ("optimal_", "start_")

    optimal_: Any

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. A model from before there were proofs claims none."""
        super().__setstate__(state)
        if "coef_" in state and "optimal_" not in state:
            shared = self.coef_.ndim == 1 or self.joint_support
            self.optimal_ = False if shared else np.zeros(len(self.coef_), bool)

    def _store_search(self, fit: Fit, result: SearchResult) -> None:
        """Store how each support was found, and whether it is proved the best."""
        names = [kind or "none" for kind in result.kinds]
        if self.joint_support:  # constant targets take no part in the search
            names = [next(filter(None, result.kinds), "none")]
        self.start_ = self._for_each_support(fit, names)
        shared = fit.y_is_vector or self.joint_support
        self.optimal_ = all(result.optimal.tolist()) if shared else result.optimal


def group_numbers(fit: Fit) -> Array | None:
    """Return the group of each of the design's columns, if there are groups."""
    return None if fit.groups is None else fit.groups.in_design


def count_forced(fit: Fit) -> int:
    """Return how many columns, or groups, are in every support."""
    return sizes.count_forced(fit.forced, group_numbers(fit))


def largest_size(fit: Fit) -> int:
    """Return the size to which all larger ones are clipped."""
    return sizes.largest_size(fit.design, fit.forced, group_numbers(fit))


def check_weights_count_rows(criterion: str, design: Design) -> None:
    """Object to weights that a criterion should not take for numbers of rows."""
    total, n_rows = count_rows(design), design.store.n_weighted_rows
    if total < MIN_MEAN_WEIGHT * n_rows:
        message = (
            f"support_size={criterion!r} counts the weights as rows, but "
            f"those of {n_rows} rows add up to {total:.3g}. Divide sample_weight "
            "by its mean."
        )
        if total <= 1:  # the charge of log m for a coefficient would be a reward
            raise ValueError(message)
        warn(message)
    elif total > n_rows and weights_unlike_counts(design, 0, total):
        warn(f"support_size={criterion!r} {UNSCALED_WEIGHTS}")


def warn_of_largest_size(criterion: str, size: int, validator: str) -> None:
    """Warn that a criterion ran out of sizes. ``validator`` can choose instead."""
    remedy = (
        f"Compare sizes with {validator}."
        if criterion == "ebic"
        else f"{criterion.upper()} does that when the columns are many. Use 'ebic'."
    )
    warn(
        f"support_size={criterion!r} chose the largest size that it tried, {size}, so "
        f"the model may be fitting noise. {remedy}"
    )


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
                f"always_include has {entry!r}, but X has no column of that name. "
                + (NEEDS_NAMES if names is None else _suggest(entry, names))
            )
        return names.tolist().index(entry)
    if not isinstance(entry, Integral) or isinstance(entry, bool):
        raise TypeError(f"always_include must hold indices or names, got {entry!r}.")
    if not -n_columns <= int(entry) < n_columns:
        raise ValueError(
            f"always_include has the index {entry}, but X has {n_columns} feature(s)."
        )
    return int(entry) % n_columns


def _suggest(name: str, names: Array) -> str:
    """Name a column that a transformer may have made of the one that was asked for."""
    variable_of = VariableOfColumn((name,)).read
    for other in names:
        if variable_of(other) == name:
            return (
                f"A transformer may have renamed it: X has {other!r}. With "
                "feature_groups, naming one column of a group includes all of it."
            )
    return f"Its first columns are {names[:3].tolist()}."
