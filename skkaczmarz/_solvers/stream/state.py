"""What a stream keeps between chunks, and how it is read from older pickles."""

from collections.abc import Mapping
from typing import Any, TypedDict, cast

import numpy as np

from ..._design.design import Design
from ..._utils.typing import Array

# This numbers all that the estimators store. Formats 3 and 4 gave them more attributes,
# and a stream's state of format 2 or 3 serves as it is.
FORMAT = 4
# These keys of format 1 have a new name in format 2, and the same meaning.
RENAMED_KEYS = {
    "settled": "pretrial_factor",
    "recent": "trial_factor",
    "recent_rows": "trial_rows",
    "recent_share": "trial_fraction",
}


class Stream(TypedDict, total=False):
    """The whole state of a stream: a plain dict whose arrays are never written to.

    Pickles hold it, so a change of a key or its meaning needs a new ``FORMAT`` and a
    step in ``upgrade``. It covers n columns of X and t targets. Arrays are in the
    user's units, and weights are multiples of ``weight_unit``.
    """

    # After ``fit`` or ``partial_fit``:
    format: int
    columns: Array  # (n,), ascending; the other columns of X have held only zeros
    alpha: float  # the estimator's parameter
    fit_intercept: bool
    n_rows: int  # counts only the rows whose weight is above zero
    weight_unit: float
    weight: float
    x_moments: Array  # (3, n): origin, offset and squares, as in ``Moments``
    y_moments: Array  # (3, t)
    coef: Array  # (t, n): the fit, or the estimate on all columns without constraints
    # After ``partial_fit``:
    seed: int  # for the next chunk
    # While the stream is exact; the fields of ``recursive.Factor``:
    factor_columns: Array  # positions in ``columns``
    factor: Array
    rotated_targets: Array
    residual_norms: Array
    n_updates: int
    ridge_in_factor: bool
    # Where a support is chosen from that factor, and from format 4 on:
    holds_all_rows: bool  # false if the factor began with an estimate, as after ``fit``
    # Once the stream is too wide to be exact, when ``coef`` is a mean of iterates:
    iterate: Array  # (t, n)
    # Where a support is chosen among candidates; the fields of ``Candidates``:
    candidates: Array  # positions in ``columns``
    pretrial_factor: Array
    trial_factor: Array
    trial_rows: int
    trial_fraction: float


def follows_fit(stream: Stream) -> bool:
    """Tell whether ``fit`` left the state, and no ``partial_fit`` has followed."""
    return "n_rows" in stream and "seed" not in stream


def record(design: Design, coef: Array, alpha: float, columns: Array) -> Stream:
    """Return the state of a stream that has seen the design's rows.

    The design and coef cover these ``columns`` of X. The others are empty.
    """
    return Stream(
        format=FORMAT,
        columns=columns,
        alpha=float(alpha),
        fit_intercept=design.fit_intercept,
        n_rows=int(design.n_free_rows + design.fit_intercept),
        weight_unit=design.store.weight_unit,
        weight=design.moments.weight,
        x_moments=np.array(design.moments[1:]),
        y_moments=np.array(design.target_moments[1:]),
        coef=coef,
    )


def widen(stream: Stream, columns: Array) -> Stream:
    """Return the state on a superset of its columns. The new ones were zero so far."""
    if len(columns) == len(stream["columns"]):
        return stream
    positions = columns.searchsorted(stream["columns"])
    state: dict[str, Any] = {**stream, "columns": columns}
    for key in state.keys() & {"x_moments", "coef", "iterate"}:
        values, state[key] = state[key], np.zeros((len(state[key]), len(columns)))
        state[key][:, positions] = values
    for key in state.keys() & {"factor_columns", "candidates"}:
        state[key] = positions[state[key]]
    return cast(Stream, state)


def upgrade(stored: Mapping[str, Any]) -> Stream:
    """Return a stored state in the current format."""
    version = stored.get("format", 1)
    if version > FORMAT:
        raise ValueError(
            f"This estimator was stored by a later release of skkaczmarz (format "
            f"{version}), which is needed to continue its stream."
        )
    return cast(Stream, _upgrade_format_1(stored) if version == 1 else stored)


def _upgrade_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    state = {RENAMED_KEYS.get(key, key): value for key, value in stored.items()}
    n_targets, n_columns = state["coef"].shape
    state.update(format=2, columns=np.arange(n_columns))
    if "metric" in state:
        # Format 1 stored a factor R whose Rᵀ R is the scatter plus a diagonal, made of
        # alpha and a small guard against rounding. Subtracting the diagonal would be
        # numerically unstable, so it stays in the factor.
        factor, _ = state.pop("metric"), state.pop("damping")
        state.update(
            factor_columns=state["columns"],
            factor=factor,
            rotated_targets=factor @ state["coef"].T,
            residual_norms=np.zeros(n_targets),
            n_updates=0,
            ridge_in_factor=True,
        )
    return state
