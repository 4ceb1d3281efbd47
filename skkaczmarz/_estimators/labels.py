"""The two classes of a classifier's y, and the weights that go with them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._data.containers import has_masked_entries
from .._utils.parameters import check_choice, check_magnitude
from .._utils.typing import Array
from .validation import check_targets, list_columns


class Labels(NamedTuple):
    """A binary outcome as numbers."""

    classes: Array  # the two labels, ascending
    y: Array  # 1 for the second of them, and otherwise 0
    weights: Array | None  # those of the rows times those of their classes
    inflation: float  # the factor by which the latter raise a useless column's gain


def read_labels(
    y: ArrayLike, sample_weight: ArrayLike | None, class_weight: Any, n_rows: int | None
) -> Labels:
    """Check the labels and weights. A row of weight zero counts as deleted."""
    labels = _as_vector(y)
    n_rows = len(labels) if n_rows is None else n_rows
    _, weights = check_targets(np.empty(len(labels)), sample_weight, n_rows)
    classes = _two_classes(labels if weights is None else labels[weights > 0])
    is_second = labels == classes[1]
    if class_weight is None:
        return Labels(classes, is_second, weights, 1.0)
    totals = np.bincount(is_second, weights)
    factors = _class_factors(class_weight, classes, totals, labels)
    # This is the design effect (Rao and Scott, 1981) at the model of the intercept.
    inflation = float(factors[::-1] @ (factors * totals) / (factors @ totals))
    of_rows = np.where(is_second, factors[1], factors[0])
    weights = of_rows if weights is None else of_rows * weights
    return Labels(classes, is_second, weights, inflation)


def _as_vector(y: Any) -> Array:
    if has_masked_entries(y):
        raise ValueError("Input y has masked entries. Drop those rows.")
    if type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "biuU" and y.size:
        return y  # scikit-learn's checks would take a tenth of a small fit
    labels: Array = column_or_1d(y, warn=True)
    if labels.dtype == object:
        # NaN and pandas' NA are the labels that are not plainly equal to themselves.
        if any(label is None or str(label == label) != "True" for label in set(labels)):
            raise ValueError("Input y contains NaN or None. Drop those rows.")
    else:
        assert_all_finite(labels, input_name="y")
    return labels


def _two_classes(labels: Array) -> Array:
    try:
        classes = np.unique(labels)
    except TypeError as error:
        raise TypeError(
            f"The labels in y must be all strings or all numbers ({error})."
        ) from error
    if len(classes) == 2:
        return classes
    listed = list_columns(np.arange(len(classes)), classes)
    if len(classes) == 1:
        raise ValueError(
            f"y needs two classes, but its rows of a weight above zero hold only one "
            f"class, {listed}."
        )
    check_classification_targets(labels)
    raise ValueError(
        f"Only binary classification is supported. y has {len(classes)} classes: "
        f"{listed}. Wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
    )


def _class_factors(
    class_weight: Any, classes: Array, totals: Array, labels: Array
) -> Array:
    """Return the weight of each class, given the total weight of its rows."""
    if isinstance(class_weight, str):
        check_choice(class_weight, "class_weight", ("balanced",))
        return np.asarray(totals.mean() / totals)
    if not isinstance(class_weight, Mapping):
        raise TypeError(
            "class_weight must be None, 'balanced' or a dict from labels to weights, "
            f"got {class_weight!r}."
        )
    names = classes.tolist()
    # As in scikit-learn, a dict that has both classes may have other labels too.
    unknown = [label for label in class_weight if label not in names]
    if len(class_weight) - len(unknown) < 2 and set(unknown) - set(labels.tolist()):
        raise ValueError(
            f"class_weight has the labels {unknown}, but the classes are {names}."
        )
    factors = [
        check_magnitude(class_weight.get(name, 1.0), f"class_weight[{name!r}]")
        for name in names
    ]
    if not all(factors):
        raise ValueError(
            f"y needs two classes, but class_weight gives {names[factors.index(0)]!r} "
            "a weight of zero."
        )
    return np.array(factors)
