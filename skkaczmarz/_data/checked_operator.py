"""A user's linear operator, with every product checked and counted."""

import warnings
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import norm

from .._utils.numerics import EPS, ONLY_ROUNDING
from .._utils.typing import Array
from .operator import gaussian_vector

# Two products that are equal for a linear operator and its adjoint may differ by this
# fraction of their size. That allows for single precision and for approximate
# transforms, such as a non-uniform FFT.
TOLERANCE = 1e-3
# An adjoint that need only be rough may be off by this fraction. Projectors often pair
# a forward and a backward model that interpolate differently.
ROUGH_TOLERANCE = 1 / 3


class CheckedOperator:
    """An operator whose domain and range, real or complex, are found by trying it.

    The declared dtype does not settle that. A real FFT is declared complex, but it
    takes real vectors, and its adjoint returns them. Such an operator is linear over
    the real numbers only: A(i x) is not i A(x), and ⟨A x, y⟩ = ⟨x, Aᴴy⟩ holds only for
    the real parts of the two sides.

    Trying costs two products, which ``trusts_real_dtype`` saves if A is declared real.
    ``eps`` is the relative precision of the results seen so far.
    """

    def __init__(
        self, A: Any, name: str, rng: Generator, trusts_real_dtype: bool = False
    ) -> None:
        self._A, self._name, self.shape = A, name, operator_shape(A, name)
        self.dtype = np.dtype(getattr(A, "dtype", None))  # None stands for float64
        self.n_products, self.eps = 0, EPS
        self._must_be_real = trusts_real_dtype and self.dtype.kind != "c"
        self.gives_complex = self.takes_complex = self.is_complex_linear = False
        if not self._must_be_real:
            self.gives_complex = self._returns_complex("matvec", self.shape[1], rng)
            self.takes_complex = self._returns_complex("rmatvec", self.shape[0], rng)

    def matvec(self, x: Array) -> Array:
        """Return A x. If A takes real vectors, it gets the real part of x."""
        return self._product("matvec", _as_field(x, self.takes_complex))

    def rmatvec(self, y: Array) -> Array:
        """Return Aᴴy. If A gives real vectors, Aᴴ gets the real part of y."""
        return self._product("rmatvec", _as_field(y, self.gives_complex))

    def check_adjoint(self, real_x: bool, rng: Generator, rough: bool = False) -> None:
        """Compare ⟨A x, y⟩ with ⟨x, Aᴴy⟩, for x = Aᴴy and for a random x.

        The first shows a wrong scale. The second shows even a slightly wrong direction,
        so a ``rough`` test leaves it out, unless Aᴴy is zero. It also shows whether A
        ``is_complex_linear``.
        """
        m, n = self.shape
        x = gaussian_vector(n, self.takes_complex and not real_x, rng)
        y = gaussian_vector(m, self.gives_complex, rng)
        back = self.rmatvec(y).real if real_x else self.rmatvec(y)
        tolerance = ROUGH_TOLERANCE if rough else TOLERANCE
        tolerance = max(tolerance, ONLY_ROUNDING * self.eps)
        agrees = True
        if size := norm(back):
            gap = np.vdot(y, self.matvec(back / size)).real - size
            agrees = abs(gap) <= tolerance * size
        if agrees and not (rough and size):
            image = self.matvec(x)
            gap = (np.vdot(y, image) - np.vdot(back, x)).real
            agrees = abs(gap) <= tolerance * norm(image) * norm(y) / m**0.5
            if np.iscomplexobj(x) and self.gives_complex:
                turned = self.matvec(1j * x) - 1j * image
                self.is_complex_linear = norm(turned) <= tolerance * norm(image)
        if agrees:
            return
        if self.gives_complex and self.dtype.kind != "c":
            raise self._undeclared_complex("matvec")
        raise ValueError(
            f"{self._name}.rmatvec is not the adjoint of {self._name}.matvec. It must "
            "be the conjugate transpose, not the inverse or a filtered back-projection:"
            " check signs, conjugation and the normalisation of any transform."
        )

    def _returns_complex(self, method: str, length: int, rng: Generator) -> bool:
        """Tell whether a method returns an imaginary part for a random vector."""
        vector = gaussian_vector(length, self.dtype.kind == "c", rng)
        try:
            # A method that is meant for real vectors may drop the imaginary part with
            # a warning, or refuse it with a TypeError. Neither is the user's fault.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Casting complex values to real")
                result = self._product(method, vector)
        except TypeError:
            result = self._product(method, vector.real)
        return bool(result.imag.any())

    def _product(self, method: str, vector: Array) -> Array:
        """Return the finite result in double precision, or name what went wrong."""
        name, length = f"{self._name}.{method}", self.shape[method == "rmatvec"]
        self.n_products += 1
        try:
            result = np.asarray(self._call(method, vector)).reshape(length)
        except NotImplementedError as error:
            raise TypeError(
                f"{name} is not defined. An operator needs both matvec and rmatvec, "
                "the product with its adjoint."
            ) from error
        except ValueError as error:
            raise ValueError(
                f"{name} failed on a vector of length {len(vector)}, for which "
                f"{self._name}.shape promises a result of length {length}: {error}"
            ) from error
        if self._must_be_real and np.iscomplexobj(result):
            raise self._undeclared_complex(method)
        if not np.isfinite(result).all():
            raise ValueError(f"{name} gave NaN or infinity for a finite vector.")
        self.eps = max(self.eps, precision(result.dtype))
        # This is a copy, since an operator may write all its results into one buffer.
        return result.astype(complex if np.iscomplexobj(result) else float)

    def _call(self, method: str, vector: Array) -> Any:
        """Give the method a copy of the vector, since it may overwrite its argument."""
        try:
            return getattr(self._A, method)(vector.copy())
        except AttributeError:
            if not hasattr(self._A, method):
                raise NotImplementedError from None
            # From SciPy 1.18 these methods fail in a subclass that does not call
            # LinearOperator.__init__, such as ASTRA's OpTomo. The hooks that SciPy
            # documents for subclasses still work.
            if not hasattr(self._A, f"_{method}"):
                raise
            return getattr(self._A, f"_{method}")(vector.copy())
        except (TypeError, RuntimeWarning):
            # NumPy's real FFT refuses a complex dtype even if the values are real.
            # NumPy 1 only warns, which raises if the user has asked for that.
            if np.isrealobj(vector) or vector.imag.any():
                raise
            return self._call(method, vector.real)

    def _undeclared_complex(self, method: str) -> TypeError:
        return TypeError(
            f"{self._name}.{method} gave complex values, but {self._name}.dtype is "
            f"{self.dtype}. Declare a complex dtype, and let rmatvec multiply by the "
            "conjugate transpose."
        )


def operator_shape(A: Any, name: str) -> tuple[int, int]:
    """Return the shape that an operator declares, if it is that of a matrix."""
    shape: Any = getattr(A, "shape", ())
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(
            f"{name} must have a shape (m, n) and not be empty, got {shape!r}."
        )
    return int(shape[0]), int(shape[1])


def precision(dtype: np.dtype[Any]) -> float:
    """Return the relative rounding error of a dtype, or of float64 if that is more."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind in "fc" else EPS


def _as_field(vector: Array, is_complex: bool) -> Array:
    return np.asarray(vector, complex) if is_complex else np.asarray(vector.real, float)
