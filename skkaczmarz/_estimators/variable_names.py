"""From the name of an encoded column to the variable that it came from."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

# A ColumnTransformer or FeatureUnion puts this between its step's name and a column's.
PREFIX_END = "__"


def groups_by_variable(variables: Iterable[Any]) -> Callable[[str], str]:
    """Return a ``feature_groups`` that gathers the encoded columns of each variable.

    scikit-learn's encoders name a column after its variable: ``"grade_B"``,
    ``"income_sp_2"``, or ``"onehot__grade_B"`` within a ``ColumnTransformer``. The
    result labels a column with the longest variable that equals its name or starts it
    before an underscore, after any ``transformer__`` prefixes. A column that matches no
    variable, such as a principal component, keeps its own name and so stands alone.

    Parameters
    ----------
    variables : iterable of str
        The names of the variables before encoding, such as ``frame.columns``.

    Returns
    -------
    callable
        Maps a column's name to its label. It can be pickled, and so sent to the workers
        of a grid search.

    See Also
    --------
    SparseKaczmarzRegressor : Chooses the best few groups.

    Notes
    -----
    The estimator must see the names, so call ``set_output(transform="pandas")`` on the
    pipeline. Names alone can mislead: the level ``"size"`` of a variable ``"house"``
    is taken for a variable ``"house_size"``, if there is one. Rename one of them then.
    A product such as ``"grade_B income"`` also counts as a level of its first factor.

    Examples
    --------
    >>> from skkaczmarz import groups_by_variable
    >>> label = groups_by_variable(["grade", "income", "income_verified"])
    >>> label("onehot__grade_B"), label("spline__income_sp_2")
    ('grade', 'income')
    >>> label("onehot__income_verified_yes"), label("pca__pca0")
    ('income_verified', 'pca__pca0')
    """
    if isinstance(variables, str | bytes) or not isinstance(variables, Iterable):
        raise TypeError(f"variables must be a list of names, got {variables!r}.")
    # A pandas frame iterates over its names, but a polars frame over its columns.
    names = list(getattr(variables, "columns", variables))
    if others := [name for name in names if not isinstance(name, str)]:
        raise TypeError(
            f"variables must be strings, as feature names are, got {others[0]!r}."
        )
    return _VariableOfColumn(tuple(map(str, names)))


groups_by_variable.__module__ = "skkaczmarz"


@dataclass(frozen=True, repr=False)
class _VariableOfColumn:
    variables: tuple[str, ...]

    def __call__(self, column: str) -> str:
        starts = [0, *(found.end() for found in re.finditer(PREFIX_END, column))]
        fallback = column
        for start in starts:
            name = column[start:]
            if (variable := self._longest_beginning(name)) is None:
                continue
            # A later "__" may end the name of a transformer ("age_step__city_Rome") or
            # be part of a level ("onehot__city_New__York"). So this match counts only
            # if it follows a prefix and nothing after it matches.
            if PREFIX_END in variable or PREFIX_END not in name:
                return variable
            if start and fallback == column:
                fallback = variable
        return fallback

    def __repr__(self) -> str:
        return f"groups_by_variable({list(self.variables)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Name only the public function in a pickle, so that this class may move."""
        return groups_by_variable, (self.variables,)

    @cached_property
    def _known(self) -> frozenset[str]:
        return frozenset(self.variables)

    def _longest_beginning(self, name: str) -> str | None:
        while name not in self._known:
            name, underscore, _ = name.rpartition("_")
            if not underscore:
                return None
        return name
