"""Checks of A, b and x0 for the two Kaczmarz functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.checked_operator import CheckedOperator, operator_shape
from .._data.limits import check_coefficient_count
from .._data.operator import is_operator
from .._solvers.classic.blocks import RowBlock
from .._solvers.classic.solve import Problem
from .._utils.typing import Array, Matrix
from .arguments import as_finite_floats, check_matrix, check_vector

# The adjoints of at most this many operators are tested, at two products each. The
# blocks of one list are nearly always made by the same code.
MAX_TESTED_ADJOINTS = 8


def check_problem(A: Any, b: ArrayLike, x0: ArrayLike | None, real: bool) -> Problem:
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
    return Problem(A, b, None if x0 is None else _check_start(x0, (n, *b.shape[1:])))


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
