"""What each prior makes of one target."""

from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array


class Posteriors(NamedTuple):
    """The posteriors of one target under some priors, one row or entry a prior."""

    mean: Array
    variance: Array
    noise: Array  # σ², for a target of unit norm
    usable: Array  # whether it may take part in the average

    @classmethod
    def stack(cls, *parts: "Posteriors") -> "Posteriors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))
