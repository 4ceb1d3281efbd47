"""From scores by candidate and split to a choice and a table.

A candidate is a support size or, if several penalties are tried, a penalty and a size.
"""

from typing import Any

import numpy as np

from .._utils.typing import Array

# Scores that differ by less than this fraction of their range are equal.
SCORE_TIE = 1e-12


def comparable_scores(scores: Array) -> Array:
    """Return the scores, a row a candidate, without the splits that had a failure.

    A candidate that failed on every split is no reason to drop them. If every split
    has a failure, those with a score are kept, and a candidate that fails is out.
    """
    failed = np.isnan(scores)
    sound = ~failed[~failed.all(axis=1)].any(axis=0)
    return scores[:, sound if sound.any() else ~failed.all(axis=0)]


def choose_index(scores: Array, sizes: Array, selection: str) -> int:
    """Return the best candidate of the smallest size whose score is good enough."""
    means = scores.mean(axis=1)
    finite = np.isfinite(means)
    if not finite.any():
        raise ValueError("No support size has a finite score. Check cv and scoring.")
    best = np.where(finite, means, -np.inf).argmax()
    margin = SCORE_TIE * np.ptp(means[finite])
    if selection == "one_se" and scores.shape[1] > 1:
        margin += scores[best].std(ddof=1) / np.sqrt(scores.shape[1])
    good = finite & (means >= means[best] - margin)
    smallest = good & (sizes == sizes[good].min())
    return int(np.where(smallest, means, -np.inf).argmax())


def is_rising(scores: Array, index: int) -> bool:
    """Tell whether a candidate beats the one before by more than a standard error."""
    gains = scores[index] - scores[index - 1]
    return len(gains) < 2 or gains.mean() > gains.std(ddof=1) / np.sqrt(len(gains))


def tabulate(parameters: dict[str, Array], scores: Array) -> dict[str, Any]:
    """Return the scores under the names that ``GridSearchCV`` gives them."""
    compared = comparable_scores(scores)
    with np.errstate(invalid="ignore"):
        means, deviations = compared.mean(axis=1), compared.std(axis=1)
    losses = -np.where(np.isfinite(means), means, -np.inf)
    ranks = 1 + np.sort(losses).searchsorted(losses)
    rows = zip(*(values.tolist() for values in parameters.values()), strict=True)
    return {
        **{f"param_{name}": values for name, values in parameters.items()},
        "params": [dict(zip(parameters, row, strict=True)) for row in rows],
        **{f"split{k}_test_score": column for k, column in enumerate(scores.T)},
        "mean_test_score": means,
        "std_test_score": deviations,
        "rank_test_score": ranks.astype(np.int32),
    }
