"""The projection of zero onto all rows of A x = b, with a weight for each entry.

    x = Γ Aᴴ(A Γ Aᴴ + σ² I)⁻¹ b,  Γ = diag(γ)

This minimises ‖b − A x‖² / σ² + Σ |xⱼ|² / γⱼ. It is the posterior mean if each xⱼ is
Gaussian with variance γⱼ, and the noise has variance σ². The projection shrinks each
entry: xⱼ is γⱼ / (γⱼ + τⱼ) times a value vⱼ, which is the truth plus an error of
variance τⱼ. That error comes from the noise and from the uncertainty of the others.
"""

from typing import NamedTuple, Protocol

from ..._utils.typing import Array


class Projected(NamedTuple):
    """The result of a weighted projection."""

    x: Array
    tau: Array
    noise: float  # the σ² that was used, which may have been raised to be within reach
    excess: float  # ‖b − A x‖², over what it is expected to be if γ and σ² are right


class WeightedProjection(Protocol):
    """All that the reweighted iteration knows of A and b."""

    n_rows: int  # the number of independent terms of noise in b
    rank: int  # of A, or an upper bound
    lasso_tolerance: float  # the relative change at which the lasso start may end

    def restart(self) -> None:
        """Forget the earlier weighted projections, from which the next would start."""

    def step(self, u: Array, ridge: float) -> Array:
        """Return the step of the plain projection, Aᴴ(AAᴴ + ridge I)⁻¹(b − A u)."""

    def project(self, gamma: Array, noise: float, lags: Array) -> Projected:
        """Return the weighted projection. ``lags`` lead to entries of similar τ."""
