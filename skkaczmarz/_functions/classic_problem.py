"""Checks of A, b and x0 for the two Kaczmarz functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.limits import check_coefficient_count
from .._solvers.classic.blocks import MatrixBlock, OperatorBlock, RowBlock
from .._solvers.classic.scaling import norm
from .._solvers.classic.solve import Problem
from .._utils.typing import Array
from .arguments import as_finite_floats, check_matrix, check_vector

# The adjoints of at most this many operators are tested, at two products each. The
# blocks of one list are nearly always made by the same code.
MAX_TESTED_ADJOINTS = 8
# The two sides of that test may differ by this fraction. It is wide because projectors
# often pair a forward and a backward model that interpolate differently.
ADJOINT_TOLERANCE = 1 / 3


def check_problem(A: Any, b: ArrayLike, x0: ArrayLike | None, real: bool) -> Problem:
    """Return the arrays for the solver. One column of b becomes a vector."""
    if _is_operator(A):
        raise TypeError(
            "A is a linear operator, which gives only products, but the steps need "
            "the rows or blocks of them. Pass a matrix, or a list of operators such "
            "as one for each angle of a scan. For a sparse solution, give the "
            "operator to skkaczmarz.recover_sparse."
        )
    if isinstance(A, list | tuple) and A and _is_block(A[0]):
        A = _check_blocks(A)
        m, n = sum(block.shape[0] for block in A), A[0].shape[1]
    else:
        A = check_matrix(A)
        m, n = A.shape
    b = _check_right_hand_sides(b, m)
    check_coefficient_count(n, b.size // m)
    if isinstance(A, list):
        _test_adjoints(A, real)
    return Problem(A, b, None if x0 is None else _check_start(x0, (n, *b.shape[1:])))


def _is_operator(A: object) -> bool:
    # The type is asked first because a data frame has an attribute for each column.
    return hasattr(type(A), "matvec") or "matvec" in getattr(A, "__dict__", ())


def _is_block(item: Any) -> bool:
    """Tell a block from a row, of which a list is a matrix."""
    if isinstance(item, list | tuple):
        first = item[0] if item else None
        return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0
    return _is_operator(item) or getattr(item, "ndim", 1) > 1


def _check_blocks(items: list[Any] | tuple[Any, ...]) -> list[RowBlock]:
    blocks = [_check_block(item, f"A[{i}]") for i, item in enumerate(items)]
    for i, block in enumerate(blocks):
        if block.shape[1] != blocks[0].shape[1]:
            raise ValueError(
                f"The blocks of A must have the same columns, but A[0] has "
                f"{blocks[0].shape[1]} columns and A[{i}] has {block.shape[1]}."
            )
    return blocks


def _check_block(item: Any, name: str) -> RowBlock:
    if not _is_operator(item):
        return MatrixBlock(check_matrix(item, name))
    shape = getattr(item, "shape", ())
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(
            f"{name} must have a shape of two positive numbers, got {shape!r}."
        )
    if not hasattr(item, "rmatvec"):
        raise TypeError(f"{name} has no rmatvec, the product with its adjoint.")
    return OperatorBlock(item, name)


def _test_adjoints(blocks: list[RowBlock], real: bool) -> None:
    operators = [i for i, B in enumerate(blocks) if isinstance(B, OperatorBlock)]
    stride = (len(operators) - 1) // MAX_TESTED_ADJOINTS + 1
    for i in operators[:: stride or 1]:
        if not _has_true_adjoint(blocks[i], real):
            raise ValueError(
                f"A[{i}].rmatvec is not the adjoint of A[{i}].matvec. It must be the "
                "conjugate transpose, such as a back-projection without a filter: "
                "check signs, conjugation and scale."
            )


def _has_true_adjoint(block: RowBlock, real: bool) -> bool:
    """Tell whether ⟨y, B g⟩ = ‖g‖² for a random y and g = Bᴴy."""
    rng, (m, n) = np.random.default_rng(0), block.shape
    y = rng.standard_normal(2 * m).view(complex)
    y = y if block.is_complex else y.real
    g = block.adjoint_dot(y).real if real else block.adjoint_dot(y)
    if not (size := norm(g)):
        return not block.dot(rng.standard_normal(n)).any()
    gap = np.vdot(y, block.dot(g / size)).real - size
    return bool(abs(gap) <= ADJOINT_TOLERANCE * size)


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
