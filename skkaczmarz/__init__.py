"""Least squares and sparse regression by randomized Kaczmarz iterations."""

from . import _check_build  # noqa: F401
from ._estimators.bayesian import BayesianKaczmarzRegressor
from ._estimators.best_subsets import best_subsets
from ._estimators.classifier import SparseKaczmarzClassifier
from ._estimators.coefficient_table import coefficient_table
from ._estimators.display import SupportSizeDisplay
from ._estimators.least_squares import KaczmarzRegressor
from ._estimators.path import support_path
from ._estimators.selector import SupportSelector
from ._estimators.sparse import SparseKaczmarzRegressor
from ._estimators.sparse_cv import SparseKaczmarzRegressorCV
from ._estimators.variable_names import groups_by_variable
from ._functions.classic import (
    KaczmarzResult,
    randomized_kaczmarz,
    sparse_randomized_kaczmarz,
)
from ._functions.recovery import RecoveryResult, recover_sparse

__version__ = "0.4.0"

__all__ = [
    "BayesianKaczmarzRegressor",
    "KaczmarzRegressor",
    "KaczmarzResult",
    "RecoveryResult",
    "SparseKaczmarzClassifier",
    "SparseKaczmarzRegressor",
    "SparseKaczmarzRegressorCV",
    "SupportSelector",
    "SupportSizeDisplay",
    "best_subsets",
    "coefficient_table",
    "groups_by_variable",
    "randomized_kaczmarz",
    "recover_sparse",
    "sparse_randomized_kaczmarz",
    "support_path",
]
