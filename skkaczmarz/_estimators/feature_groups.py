"""The ``feature_groups`` that users give, as a number for each column."""

from collections.abc import Iterable, Mapping, Set, Sized
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import ColumnSubset
from .._utils.typing import Array
from .variable_names import VariableOfColumn

# The search keeps each group's square block of XᵀX. All of them may take 256 MiB.
MAX_BLOCK_ENTRIES = 2**25

NEEDS_NAMES = (
    "X has no column names. If a transformer makes X, call "
    'set_output(transform="pandas") on it or on the pipeline.'
)


class FeatureGroups(NamedTuple):
    """Groups numbered in the order in which their first columns appear."""

    labels: Array  # the user's label of each group
    of_column: Array  # the group of each column of X
    # The same for the design's columns, numbered without the groups that it lacks.
    in_design: Array

    def spread(self, mask: Array) -> Array:
        """Widen rows that mark columns of X to every column of their groups."""
        chosen = np.zeros((len(mask), len(self.labels)), bool)
        rows, columns = mask.nonzero()
        chosen[rows, self.of_column[columns]] = True
        return chosen[:, self.of_column]

    def labels_in(self, mask: Array) -> Array:
        """Return the labels of the groups that have a column in this mask."""
        return self.labels[np.unique(self.of_column[mask])]


def read_feature_groups(
    feature_groups: Any, columns: ColumnSubset, names: Array | None
) -> FeatureGroups:
    """Check the labels, or those that a callable gives the ``names`` of the columns."""
    labels, of_column = _number(label_columns(feature_groups, columns.n_total, names))
    in_design = of_column
    if not columns.is_whole:
        _, in_design = _number(of_column[columns.indices].tolist())
    widths = np.bincount(in_design)
    if widths @ widths > MAX_BLOCK_ENTRIES:
        widest = labels[
            of_column[columns.indices[np.argmax(in_design == widths.argmax())]]
        ]
        raise ValueError(
            "The groups are too wide: the squares of their widths add up to more than "
            f"{MAX_BLOCK_ENTRIES}, and {widest!r} has {widths.max()} columns. Merge "
            "its rare levels, as OneHotEncoder's max_categories does, or leave it out."
        )
    return FeatureGroups(_as_array(labels), of_column, in_design)


def label_columns(
    feature_groups: Any, n_columns: int, names: Array | None
) -> list[Any]:
    """Return the label of each column, in whichever form they were given."""
    if callable(feature_groups):
        if names is None:
            raise ValueError(
                "feature_groups is a callable, which labels columns by their names, "
                f"but {NEEDS_NAMES}"
            )
        if isinstance(feature_groups, VariableOfColumn):
            return feature_groups.label_together(names.tolist())
        return [feature_groups(name) for name in names]
    unordered = isinstance(feature_groups, str | bytes | Mapping | Set)
    is_vector = getattr(feature_groups, "ndim", 1) == 1
    if unordered or not (is_vector and isinstance(feature_groups, Iterable)):
        raise TypeError(
            "feature_groups must be a sequence of one label for each column, or a "
            "callable from a column's name to its label, such as a dict's get; got "
            f"{type(feature_groups).__name__}."
        )
    if isinstance(feature_groups, np.ndarray) and feature_groups.dtype.kind in "iuU":
        feature_groups = feature_groups.tolist()  # Python's own values are far quicker.
    labels = list(islice(feature_groups, n_columns + 1))  # it may be endless
    if len(labels) != n_columns:
        count: object = len(labels)
        if isinstance(feature_groups, Sized):
            count = len(feature_groups)
        elif len(labels) > n_columns:
            count = f"more than {n_columns}"
        raise ValueError(
            f"feature_groups has {count} labels, but X has {n_columns} columns. "
            "Give one label for each column that reaches this estimator."
        )
    index = getattr(feature_groups, "index", None)  # of a pandas Series
    if names is not None and isinstance(index, Iterable) and set(index) == set(names):
        by_name = dict(zip(index, labels, strict=True))
        labels = [by_name[name] for name in names]
    return labels


def _number(labels: list[Any]) -> tuple[list[Any], Array]:
    """Return the different labels, and the position of each entry among those."""
    numbers: dict[Any, int] = {}
    try:
        positions = [numbers.setdefault(label, len(numbers)) for label in labels]
    except TypeError as error:
        raise TypeError(
            "feature_groups must have one label, such as a string or an integer, for "
            f"each column, and not lists of columns ({error})."
        ) from error
    for label, number in numbers.items():
        # NaN and pandas' NA are the labels that are not plainly equal to themselves.
        if label is None or str(label == label) != "True":
            raise ValueError(
                f"feature_groups gives column {positions.index(number)} the missing "
                f"label {label!r}. Give a column that stands alone a label of its own."
            )
    return list(numbers), np.array(positions, np.intp)


def _as_array(labels: list[Any]) -> Array:
    """Return integers as such, and anything else as objects, like feature names."""
    scalars = np.str_, np.number
    plain = [x.item() if isinstance(x, scalars) else x for x in labels]
    if set(map(type, plain)) == {int}:
        return np.array(plain)
    return np.fromiter(plain, object, len(plain))
