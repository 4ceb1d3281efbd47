"""A user's linear operator, with every product checked and counted."""

import warnings
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator

from .._utils.numerics import EPS
from .._utils.typing import Array

# Two products that are equal for a linear operator and its adjoint may differ by this
# fraction of their size. That allows for single precision and for approximate
# transforms, such as a non-uniform FFT.
TOLERANCE = 1e-3


class CheckedOperator:
    """An operator whose domain and range, real or complex, are found by trying it.

    The declared dtype does not settle that. A real FFT is declared complex, but it
    takes real vectors, and its adjoint returns them. Such an operator is linear over
    the real numbers only: A(i x) is not i A(x), and ⟨A x, y⟩ = ⟨x, Aᴴy⟩ holds only for
    the real parts of the two sides.

    ``eps`` is the relative precision of the results seen so far.
    """

    def __init__(self, A: LinearOperator, rng: Generator) -> None:
        self._A, self.shape = A, A.shape
        self.n_products, self.eps = 0, EPS
        m, n = A.shape
        self.gives_complex = self._returns_complex("matvec", n, m, rng)
        self.takes_complex = self._returns_complex("rmatvec", m, n, rng)
        x = gaussian_vector(n, self.takes_complex, rng)
        image = self.dot(x)
        self.is_complex_linear = (
            self.takes_complex
            and self.gives_complex
            and norm(self.dot(1j * x) - 1j * image) <= TOLERANCE * norm(image)
        )
        self._check_adjoint(x, image, gaussian_vector(m, self.gives_complex, rng))

    def dot(self, x: Array) -> Array:
        """Return A x. If A takes real vectors, it gets the real part of x."""
        return self._call("matvec", _copy_as(x, self.takes_complex), self.shape[0])

    def adjoint_dot(self, y: Array) -> Array:
        """Return Aᴴy. If A gives real vectors, Aᴴ gets the real part of y."""
        return self._call("rmatvec", _copy_as(y, self.gives_complex), self.shape[1])

    def _returns_complex(
        self, method: str, length: int, result_length: int, rng: Generator
    ) -> bool:
        """Tell whether a method returns an imaginary part for a random vector."""
        vector = gaussian_vector(length, np.dtype(self._A.dtype).kind == "c", rng)
        try:
            # A method that is meant for real vectors may drop the imaginary part with
            # a warning, or refuse it with a TypeError. Neither is the user's fault.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Casting complex values to real")
                result = self._call(method, vector.copy(), result_length)
        except TypeError:
            result = self._call(method, vector.real.copy(), result_length)
        return bool(result.imag.any())

    def _check_adjoint(self, x: Array, image: Array, y: Array) -> None:
        """Compare ⟨A x, y⟩ with ⟨x, Aᴴy⟩, for a random x and then for x = Aᴴy.

        The first pair shows a wrong direction, and the second a wrong scale.
        """
        back = self.adjoint_dot(y)
        # Dividing by this keeps the inner products from overflowing.
        unit = max(abs(back).max(), abs(image).max()) or 1.0
        image, back = image / unit, back / unit
        again = self.dot(back) / unit
        gaps = np.vdot(y, image) - np.vdot(back, x), np.vdot(y, again) - norm(back) ** 2
        sizes = norm(image) * norm(y) / len(y) ** 0.5, norm(back) ** 2
        if all(abs(np.real(gaps)) <= max(TOLERANCE, 8 * self.eps) * np.array(sizes)):
            return
        if self.gives_complex and np.dtype(self._A.dtype).kind != "c":
            raise TypeError(
                f"A.matvec gave complex values, but A.dtype is {self._A.dtype} and "
                "A.rmatvec is not its adjoint. Declare a complex dtype, and let "
                "A.rmatvec multiply by the conjugate transpose."
            )
        raise ValueError(
            "A.rmatvec is not the adjoint of A.matvec: vdot(y, A.matvec(x)) differs "
            "from vdot(A.rmatvec(y), x). It must be the conjugate transpose, not the "
            "inverse: check signs, conjugation and the normalisation of any transform."
        )

    def _call(self, method: str, vector: Array, length: int) -> Array:
        self.n_products += 1
        result = checked_product(self._A, "A", method, vector, length)
        self.eps = max(self.eps, precision(result.dtype))
        # The result is copied, since an operator may write them all into one buffer.
        return _copy_as(result, np.iscomplexobj(result)).reshape(length)


def checked_product(
    A: Any, name: str, method: str, vector: Array, length: int
) -> Array:
    """Return the finite result of an operator's method, or name what went wrong."""
    try:
        result = np.asarray(call_operator(A, method, vector))
    except NotImplementedError as error:
        raise TypeError(
            f"The operator {name} does not define {method}. It needs both matvec and "
            "rmatvec, the product with the adjoint."
        ) from error
    except ValueError as error:
        raise ValueError(
            f"{name}.{method} failed on a vector of length {len(vector)}, for which "
            f"{name}.shape promises a result of length {length}: {error}"
        ) from error
    if not np.isfinite(result).all():
        raise ValueError(f"{name}.{method} gave NaN or infinity for a finite vector.")
    return result


def call_operator(A: Any, method: str, vector: Array) -> Any:
    """Return the result of an operator's ``matvec`` or ``rmatvec``, unchecked."""
    try:
        return getattr(A, method)(vector)
    except AttributeError:
        # From SciPy 1.18 these methods fail in a subclass that does not call
        # LinearOperator.__init__, such as ASTRA's OpTomo. The hooks that SciPy
        # documents for subclasses still work.
        if not hasattr(A, f"_{method}"):
            raise
        return getattr(A, f"_{method}")(vector)


def gaussian_vector(length: int, is_complex: bool, rng: Generator) -> Array:
    """Return independent Gaussian entries of unit variance."""
    if is_complex:
        return rng.standard_normal(2 * length).view(complex) / 2**0.5
    return rng.standard_normal(length)


def precision(dtype: Any) -> float:
    """Return the relative rounding error of a dtype, or of float64 if that is more."""
    dtype = np.dtype(dtype)  # None stands for float64
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind in "fc" else EPS


def _copy_as(vector: Array, is_complex: bool) -> Array:
    return vector.astype(complex) if is_complex else vector.real.astype(float)
