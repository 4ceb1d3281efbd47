"""Checks of the arrays and the options of the two Kaczmarz functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.checked_operator import CheckedOperator, operator_shape
from .._data.limits import check_coefficient_count
from .._data.operator import is_operator
from .._solvers.classic.blocks import RowBlock
from .._solvers.classic.options import ROW_RULES, StepOptions, Stopping
from .._solvers.classic.start import GivenSystem
from .._utils.parameters import check_choice, check_count, check_magnitude
from .._utils.typing import Array, Matrix
from .arguments import (
    as_finite_floats,
    as_numbers,
    check_callable,
    check_matrix,
    check_vector,
)

# The adjoints of at most this many operators are tested, at two products each. The
# blocks of one list are nearly always made by the same code.
MAX_TESTED_ADJOINTS = 8


def check_problem(
    A: Any, b: ArrayLike, x0: ArrayLike | None, real: bool
) -> GivenSystem:
    """Return the arrays for the solver. One column of b becomes a vector."""
    if is_operator(A):
        raise TypeError(
            "A is a linear operator, which gives only products, but the steps need "
            "the rows or blocks of them. Pass a matrix, or a list of operators such "
            "as one for each angle of a scan. For a sparse solution, give the "
            "operator to skkaczmarz.recover_sparse."
        )
    is_list = isinstance(A, list | tuple) and len(A) > 0 and _is_block(A[0])
    A = _check_blocks(A) if is_list else check_matrix(A)
    blocks = A if is_list else [A]
    m, n = sum(int(B.shape[0]) for B in blocks), int(blocks[0].shape[1])
    b = _check_right_hand_sides(b, m)
    check_coefficient_count(n, b.size // m)
    if is_list:  # only now, since trying an operator takes vectors of length n
        A = _as_row_blocks(A, real)
    return GivenSystem(
        A, b, None if x0 is None else _check_start(x0, (n, *b.shape[1:]))
    )


def _is_block(item: Any) -> bool:
    """Tell a block from a row, of which a list is a matrix."""
    if isinstance(item, list | tuple):
        first = item[0] if item else None
        return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0
    return is_operator(item) or getattr(item, "ndim", 1) > 1


def _check_blocks(items: list[Any] | tuple[Any, ...]) -> list[Matrix]:
    """Return checked matrices and operators, which all have the same columns."""
    blocks = [
        item if is_operator(item) else check_matrix(item, f"A[{i}]")
        for i, item in enumerate(items)
    ]
    for i, block in enumerate(blocks):
        if operator_shape(block, f"A[{i}]")[1] != blocks[0].shape[1]:
            raise ValueError(
                f"The blocks of A must have the same columns, but A[0] has "
                f"{blocks[0].shape[1]} columns and A[{i}] has {block.shape[1]}."
            )
    return blocks


def _as_row_blocks(items: list[Matrix], real: bool) -> list[RowBlock]:
    rng = np.random.default_rng(0)  # so that rules without draws stay repeatable
    operators = {
        i: CheckedOperator(item, f"A[{i}]", rng, trusts_real_dtype=True)
        for i, item in enumerate(items)
        if is_operator(item)
    }
    stride = max(len(operators) - 1, 0) // MAX_TESTED_ADJOINTS + 1
    for operator in list(operators.values())[::stride]:
        operator.check_adjoint(real, rng, rough=True)
    return [RowBlock(operators.get(i, item)) for i, item in enumerate(items)]


def _check_right_hand_sides(b: ArrayLike, n_rows: int) -> Array:
    array = as_finite_floats(b, "b")
    if array.ndim not in (1, 2) or len(array) != n_rows or not array.size:
        raise ValueError(
            f"b must have one entry per row of A, that is the shape ({n_rows},) or, "
            f"for k systems, ({n_rows}, k). Got {array.shape}."
        )
    return array.ravel() if array.size == n_rows else array


def _check_start(x0: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return x0 in the shape of x. One vector may serve for all the systems."""
    if len(shape) == 1:
        return check_vector(x0, "x0", shape[0], "column")
    array, n = as_finite_floats(x0, "x0"), shape[0]
    if array.shape not in (shape, (n,), (n, 1)):
        raise ValueError(
            f"x0 must have one entry per column of A, that is the shape ({n},) or, "
            f"with a start for each column of b, {shape}. Got {array.shape}."
        )
    return np.broadcast_to(array.reshape(n, -1), shape)


def check_step_options(options: StepOptions, problem: GivenSystem) -> StepOptions:
    """Return the options in the form that the iterations trust."""
    A, is_list = problem.A, isinstance(problem.A, list)
    n_choices, n_columns = (len(A), A[0].shape[1]) if is_list else A.shape
    rows = _check_rows(options.rows, n_choices, "block" if is_list else "row")
    n_candidates = check_count(options.n_candidates, "n_candidates", 1)
    check_choice(options.outliers, "outliers", ("skip", "clip"))
    block_size = check_count(options.block_size, "block_size", 1)
    _refuse_meaningless(options, problem)
    return options._replace(
        rows=rows,
        n_candidates=n_candidates if isinstance(rows, str) and rows == "greedy" else 1,
        block_size=block_size,
        relaxation=_check_relaxation(options.relaxation),
        bounds=_check_bounds(options.bounds, n_columns),
        quantile=_check_quantile(options.quantile),
        damp=check_magnitude(options.damp, "damp"),
        prox=_check_prox(options.prox),
        real=bool(options.real),
    )


def check_stopping(stopping: Stopping) -> Stopping:
    """Return the settings as built-in numbers. A count may be None."""
    max_steps, rtol, atol, check_every, callback = stopping
    check_callable(callback, "callback")
    return Stopping(
        None if max_steps is None else check_count(max_steps, "max_steps", 0),
        check_magnitude(rtol, "rtol"),
        check_magnitude(atol, "atol"),
        None if check_every is None else check_count(check_every, "check_every", 1),
        callback,
    )


def _refuse_meaningless(options: StepOptions, problem: GivenSystem) -> None:
    if options.outliers == "clip" and options.quantile is None:
        raise ValueError(
            "outliers='clip' needs a quantile, which says which rows are outliers. "
            "Pass one, such as quantile=0.95."
        )
    if isinstance(problem.A, list) and options.block_size != 1:
        raise ValueError(
            f"block_size={options.block_size!r} has no meaning when A is a list of "
            "blocks, since each step then takes one of those. Leave it at 1."
        )
    if options.real and problem.has_complex_start:
        raise ValueError(
            "real=True asks for a real x, but x0 is complex. Pass x0.real."
        )
    if options.bounds is not None and problem.is_complex and not options.real:
        raise ValueError(
            "bounds need a real system, but A, b or x0 is complex: complex numbers "
            "have no order. For a real x from complex A and b, pass real=True."
        )


def _check_prox(prox: Any) -> Callable[[Array], Array] | None:
    """Return the function with a check of each of its results."""
    check_callable(prox, "prox")
    if prox is None:
        return None

    def checked(x: Array) -> Array:
        shape, returned = x.shape, prox(x)
        if returned is None:
            raise TypeError("prox returned None, but must return the new x.")
        result = as_finite_floats(returned, "The result of prox")
        if result.shape != shape:
            raise ValueError(
                f"prox must return an array of the shape of x, {shape}, but returned "
                f"{result.shape}. Reshape an image back before returning it."
            )
        if np.iscomplexobj(result) and not np.iscomplexobj(x):
            raise TypeError("prox returned complex values for a real x.")
        return result

    return checked


def _check_rows(rows: str | ArrayLike, count: int, unit: str) -> str | Array:
    """Return the name of a rule, or a copy of the indices that kernels can follow."""
    expected = f"rows must be one of {ROW_RULES} or a vector of integer {unit} indices"
    if isinstance(rows, str):
        if rows not in ROW_RULES:
            raise ValueError(f"{expected}, got {rows!r}.")
        return rows
    indices = np.asarray(rows)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{expected}, got {indices.dtype} of shape {indices.shape}.")
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        raise ValueError(
            f"rows is out of range: {unit} indices must lie in [0, {count})."
        )
    return indices.astype(np.intp)


def _check_relaxation(relaxation: float) -> float:
    if not 0 < check_magnitude(relaxation, "relaxation") < 2:
        raise ValueError(f"relaxation must lie in (0, 2), got {relaxation!r}.")
    return float(relaxation)


def _check_quantile(quantile: float | None) -> float | None:
    if quantile is None:
        return None
    if not 0 < check_magnitude(quantile, "quantile") <= 1:
        raise ValueError(f"quantile must lie in (0, 1], got {quantile!r}.")
    return float(quantile) if quantile < 1 else None  # no distance exceeds the greatest


def _check_bounds(bounds: Any, n_columns: int) -> tuple[Array, Array] | None:
    """Return a lower and an upper bound for each column, as read-only vectors."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = bounds.lb, bounds.ub
    try:
        lower, upper = bounds
    except (TypeError, ValueError) as error:
        message = f"bounds must be a pair (lower, upper), got {bounds!r}."
        raise type(error)(message) from None
    lower = _check_bound(lower, "lower", -np.inf, n_columns)
    upper = _check_bound(upper, "upper", np.inf, n_columns)
    if (crossed := lower > upper).any():
        j = crossed.argmax()
        raise ValueError(
            f"bounds are crossed: x[{j}] has the lower bound {lower[j]} and the upper "
            f"bound {upper[j]}."
        )
    return lower, upper


def _check_bound(values: Any, side: str, unbounded: float, n_columns: int) -> Array:
    name = f"The {side} of the bounds"
    bound = as_numbers(unbounded if values is None else values, name)
    if bound.dtype.kind == "c":
        raise TypeError(f"{name} must be real: complex numbers have no order.")
    if bound.shape not in ((), (1,), (n_columns,), (n_columns, 1)):
        raise ValueError(
            f"{name} must be a number or have one entry per column of A, that is the "
            f"shape ({n_columns},), got {bound.shape}."
        )
    if (np.isnan(bound) | (bound == -unbounded)).any():
        raise ValueError(f"{name} contains NaN or {-unbounded}, which no x can meet.")
    return np.broadcast_to(bound.astype(np.float64).ravel(), n_columns)
