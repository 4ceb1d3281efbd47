"""From the name of an encoded column to the variables that it came from."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .convergence import warn

# A ColumnTransformer or FeatureUnion puts this between its step's name and a column's.
PREFIX_END = "__"
# The two transformers after the bar put their own names before a column's.
PREFIX = re.compile(rf"{PREFIX_END}|(?:missingindicator|additivechi2sampler)_")
# What follows a variable's name in grade_B, grade=B and age^2, or nothing.
SUFFIX_START = re.compile(r"[_=^]|$")
# PolynomialFeatures joins factors with a space, and patsy and formulaic with a colon.
PRODUCT_SIGN = re.compile(r"[ :]")
POWER = re.compile(r"\^\d+$")

# A term of a formula ends in its level or the number of its column, as in grade[T.B].
FORMULA_LEVEL = re.compile(r"\[.*\]$")
# A call, such as bs(age, df=5) or C(grade, Poly).Linear, or arithmetic, as age ** 2.
FORMULA_CODE = re.compile(
    r"[\w.]+\(.*\)(?:\.\w+|\^\d+)?|(?:[\w.]+|`.*?`)(?: ?[-+*/]+ ?(?:[\w.]+|`.*?`))+"
)
FORMULA_NAME = re.compile(
    r"""Q\(['"](.*?)['"]\) | `(.*?)`  # a quoted name, in patsy and in formulaic
    | '.*?' | ".*?"  # any other string is a level
    | \b([^\W\d][\w.]*)(?![\w.(]|=[^=])  # a name, but not of a function or a keyword
    | \b([^\W\d]\w*)\.[\w.]+\(  # the owner of a method, as in age.clip(0)
    """,
    re.VERBOSE,
)

# A warning lists this many names, which is enough to show what they have in common.
MAX_NAMES_SHOWN = 3


def groups_by_variable(variables: Iterable[Any]) -> Callable[[str], str]:
    """Return a ``feature_groups`` that gathers the encoded columns of each variable.

    It reads the names that scikit-learn's transformers, ``pandas.get_dummies``, patsy
    and formulaic give. A level, a power or another function of one variable is labelled
    with that variable. A product is labelled with its variables, in the order of
    ``variables`` and joined by colons, as in R. A column that comes from no variable,
    such as a principal component, keeps its own name and so stands alone.

    Parameters
    ----------
    variables : iterable of str
        The names of the variables before encoding, such as ``frame.columns``.

    Returns
    -------
    callable
        Maps a column's name to its label. It can be pickled, and so sent to the workers
        of a grid search.

    Warns
    -----
    UserWarning
        When a column stands alone although its name has a variable in it, as
        ``"log_age"`` has. Rename it to ``"age_log"``, or list it among ``variables``.

    See Also
    --------
    SparseKaczmarzRegressor : Chooses the best few groups.

    Notes
    -----
    The estimator must see the names, so call ``set_output(transform="pandas")`` on the
    pipeline. Names alone can mislead: the level ``"size"`` of a variable ``"house"``
    is taken for a variable ``"house_size"``, if there is one. Rename one of them then.
    Taken by itself, ``"band_low income"`` is a product with the variable ``"income"``.
    An estimator sees all the columns, and can tell when ``"low income"`` is a level.

    Examples
    --------
    >>> from skkaczmarz import groups_by_variable
    >>> label = groups_by_variable(["grade", "income", "income_verified"])
    >>> label("onehot__grade_B"), label("income^2"), label("bs(income, df=5)[0]")
    ('grade', 'income', 'income')
    >>> label("onehot__income_verified_yes"), label("pca__pca0")
    ('income_verified', 'pca__pca0')
    >>> label("grade_B income"), label("income:C(grade)[T.B]")
    ('grade:income', 'grade:income')
    """
    if isinstance(variables, str | bytes) or not isinstance(variables, Iterable):
        raise TypeError(f"variables must be a list of names, got {variables!r}.")
    # A pandas frame iterates over its names, but a polars frame over its columns.
    names = list(getattr(variables, "columns", variables))
    if others := [name for name in names if not isinstance(name, str)]:
        raise TypeError(
            f"variables must be strings, as feature names are, got {others[0]!r}."
        )
    return VariableOfColumn(tuple(map(str, names)))


groups_by_variable.__module__ = "skkaczmarz"


class _Table:
    """What the names of all the columns tell about where a factor can end."""

    def __init__(self, columns: Iterable[str]) -> None:
        self._names = {name for column in columns for name in _unprefixed(column)}
        self._first_words = {_first_word(name) for name in self._names}
        self._first_steps = {_first_step(word) for word in self._first_words}
        self._next_words: dict[str, set[str]] = defaultdict(set)
        for name in self._names:
            words = [POWER.sub("", word) for word in PRODUCT_SIGN.split(name)]
            for word, following in zip(words, [*words[1:], ""], strict=True):
                self._next_words[word].add(following)

    def has_factors(self, head: str, tail: str) -> bool:
        """Tell whether ``head`` is a column, and ``tail`` begins as a column does."""
        is_column = POWER.sub("", head) in self._names
        return is_column and POWER.sub("", _first_word(tail)) in self._first_words

    def always_continues(self, head: str) -> bool:
        """Tell whether the last word of ``head`` is always followed by the same one."""
        return len(self._words_after(head)) == 1

    def is_within_step(self, head: str, next_word: str) -> bool:
        """Tell whether the space after ``head`` is part of the name of a step."""
        if (step := _first_step(next_word)) in self._first_steps:
            return False
        return all(_first_step(word) == step for word in self._words_after(head))

    def _words_after(self, head: str) -> set[str]:
        return self._next_words[POWER.sub("", PRODUCT_SIGN.split(head)[-1])]


@dataclass(frozen=True, repr=False)
class VariableOfColumn:
    """The callable that ``groups_by_variable`` returns."""

    variables: tuple[str, ...]

    def __call__(self, column: str) -> str:
        return self._label([column], None)[0]

    def __repr__(self) -> str:
        return f"groups_by_variable({list(self.variables)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Name only the public function in a pickle, so that this class may move."""
        return groups_by_variable, (self.variables,)

    def label_together(self, columns: Sequence[str]) -> list[str]:
        """Label the columns of one table, whose names help to read each other."""
        return self._label(columns, _Table(columns))

    def read(self, column: str, table: _Table | None = None) -> str | None:
        """Return the label of a column, or None if it comes from no variable."""
        variables, others = set(), set()
        for factor in self._factors(column, table):
            if found := self._variables_of(factor):
                variables.update(found)
            else:
                others.add(POWER.sub("", factor))
        if not variables:
            return None
        return ":".join(sorted(variables, key=self._place.__getitem__) + sorted(others))

    @cached_property
    def _place(self) -> dict[str, int]:
        return {variable: place for place, variable in enumerate(self.variables)}

    def _label(self, columns: Sequence[str], table: _Table | None) -> list[str]:
        labels = {column: self.read(column, table) for column in columns}
        alone = (column for column, label in labels.items() if label is None)
        if doubtful := list(filter(self._mentions_variable, alone)):
            warn(
                f"groups_by_variable cannot read {len(doubtful)} name(s) that have a "
                f"variable in them, such as {doubtful[:MAX_NAMES_SHOWN]}, so each of "
                "those columns stands alone. Begin a name with its variable and an "
                "underscore, or add it to the variables if it is meant to stand alone."
            )
        return [labels[column] or column for column in columns]

    def _factors(self, column: str, table: _Table | None) -> Iterator[str]:
        """Split a product. Variables, levels and code can hold its signs too."""
        start = 0
        for sign in PRODUCT_SIGN.finditer(column):
            head, tail = column[start : sign.start()], column[sign.end() :]
            if not self._is_within_variable(head, sign[0] + tail) and (
                (table is not None and table.has_factors(head, tail))
                or (sign[0] == ":" and _ends_in_closed_bracket(head))
                or self._reads_as_product(head, tail, table)
            ):
                yield head
                start = sign.end()
        yield column[start:]

    def _is_within_variable(self, head: str, rest: str) -> bool:
        return any(
            len(variable) > len(name)
            for name in _unprefixed(head)
            for variable in self._beginnings(name + rest)
        )

    def _reads_as_product(self, head: str, tail: str, table: _Table | None) -> bool:
        first_word, is_known = _first_word(tail), bool(self._variables_of(head))
        if PREFIX_END in first_word:
            # A ColumnTransformer prefixes all factors or none. Otherwise the space is
            # part of the name of a step.
            return PREFIX_END in head and (
                table is None
                or (is_known and not table.is_within_step(head, first_word))
            )
        if not (is_known and self._begins_factor(tail)):
            return False
        # The head may end in a part of a level, as in "band_low income".
        is_whole = any(name in self._place for name in _unprefixed(POWER.sub("", head)))
        return is_whole or table is None or not table.always_continues(head)

    def _begins_factor(self, tail: str) -> bool:
        word = _first_word(tail)
        names = (name + tail[len(word) :] for name in _unprefixed(word))
        if any(any(self._beginnings(name)) for name in names):
            return True
        return bool(re.match(r"[\w.]+\(", word)) and self._mentions_variable(tail)

    def _variables_of(self, factor: str) -> list[str]:
        """Return the variables of a name that is no product."""
        if (variable := self._encoded_variable(factor)) is not None:
            return [variable]
        for name in _unprefixed(factor):
            if variables := self._formula_variables(name):
                return variables
        return []

    def _encoded_variable(self, factor: str) -> str | None:
        """Return the longest variable that starts the name, after any prefixes."""
        fallback = None
        for name in _unprefixed(factor):
            variable = next(self._beginnings(name), None)
            if variable is None or not SUFFIX_START.match(name, len(variable)):
                continue
            # A later "__" may end the name of a transformer ("age_step__city_Rome") or
            # be part of a level ("onehot__city_New__York"). So this match counts only
            # if it follows a prefix and nothing after it matches.
            if PREFIX_END in variable or PREFIX_END not in name:
                return variable
            if name != factor and fallback is None:
                fallback = variable
        return fallback

    def _formula_variables(self, term: str) -> list[str]:
        if term.endswith("]"):
            for variable in self._beginnings(term):
                if FORMULA_LEVEL.match(term, len(variable)):
                    return [variable]
        # The level begins at a bracket, but the code and the level can both hold more.
        brackets = [found.start() for found in re.finditer(r"\[", term)]
        for end in [*brackets, len(term)] if term.endswith("]") else [len(term)]:
            if FORMULA_CODE.fullmatch(code := term[:end]):
                names = ("".join(groups) for groups in FORMULA_NAME.findall(code))
                return [name for name in names if name in self._place]
        return []

    def _beginnings(self, name: str) -> Iterator[str]:
        """Yield the variables that are whole words at the start, the longest first."""
        ends = [found.start() for found in re.finditer(r"[\W_]|$", name)]
        return (name[:end] for end in reversed(ends) if name[:end] in self._place)

    def _mentions_variable(self, column: str) -> bool:
        starts = (found.end() for found in re.finditer(r"^|[\W_]", column))
        return any(any(self._beginnings(column[start:])) for start in starts)


def _unprefixed(name: str) -> list[str]:
    """Return the name, and what is left of it after each of its prefixes."""
    return [name, *(name[prefix.end() :] for prefix in PREFIX.finditer(name))]


def _first_word(name: str) -> str:
    return PRODUCT_SIGN.split(name, maxsplit=1)[0]


def _first_step(name: str) -> str:
    return name.partition(PREFIX_END)[0]


def _ends_in_closed_bracket(text: str) -> bool:
    """Tell whether all are closed, by either kind, as in the level "(10, 20]"."""
    n_open = sum(map(text.count, "([")) - sum(map(text.count, ")]"))
    return text.endswith((")", "]")) and not n_open
