"""Shuffled sweeps with Nesterov's momentum: u ← sweep(u + β (u − u_before)).

If a plain sweep shrinks the slowest error by θ, these sweeps shrink it by the larger
root ρ of ρ² = θ ((1 + β) ρ − β). That is least at β = (1 − √(1 − θ)) / (1 + √(1 − θ)).
So the rate that is seen gives θ and a better β, as in adaptive over-relaxation
(Hageman and Young, 1981).
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from ...._utils.typing import Array
from .equations import Equations

# A rate is measured over at least this many sweeps, since their order is random.
MIN_SPAN = 4


class Momentum:
    """Sweeps whose momentum β starts at zero, and carries over from run to run."""

    def __init__(self, equations: Equations, rng: Generator) -> None:
        self.beta = 0.0
        self._equations, self._rng = equations, rng

    def sweeps(self, u: Array, v: Array) -> Iterator[float]:
        """Improve u and v in place, and yield the length of each sweep's steps."""
        equations, lengths = self._equations, []
        before = u.copy(), v.copy()
        while True:
            for vector, earlier in zip((u, v), before, strict=True):
                move = vector - earlier
                earlier[:] = vector
                move *= self.beta
                vector += move
            lengths.append(equations.sweep(self._rng.permutation(equations.live), u, v))
            yield lengths[-1]
            # A new β takes about 2 / (1 − β) sweeps to show; the next ones measure it.
            span = max(int(2 / (1 - self.beta)), MIN_SPAN)
            if len(lengths) >= 2 * span:
                self._adapt((lengths[-1] / lengths[-1 - span]) ** (1 / span))
                lengths.clear()

    def _adapt(self, rate: float) -> None:
        if rate >= 1:
            self.beta **= 2
        elif rate > self.beta:
            theta = rate**2 / ((1 + self.beta) * rate - self.beta)
            root = np.sqrt(max(1 - theta, 0))
            self.beta = max(self.beta, (1 - root) / (1 + root))
