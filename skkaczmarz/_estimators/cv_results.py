"""From scores by support size and split to a choice and a table."""

import numpy as np
from scipy.stats import rankdata

from .._utils.typing import Array

# Scores that differ by less than this fraction of their range are equal.
SCORE_TIE = 1e-12


def comparable_scores(scores: Array) -> Array:
    """Return (n_sizes, n_splits) scores without the splits on which scoring failed.

    A size that failed on every split does not count against them. If all have a
    failure, those with any score are kept, and a size with a failure is out.
    """
    failed = np.isnan(scores)
    sound = ~failed[~failed.all(axis=1)].any(axis=0)
    return scores[:, sound if sound.any() else ~failed.all(axis=0)]


def choose_index(scores: Array, selection: str) -> int:
    """Return the first row of (n_sizes, n_splits) scores that is good enough."""
    means = scores.mean(axis=1)
    finite = np.isfinite(means)
    if not finite.any():
        raise ValueError("No support size has a finite score. Check cv and scoring.")
    best = np.where(finite, means, -np.inf).argmax()
    margin = SCORE_TIE * np.ptp(means[finite])
    if selection == "one_se" and scores.shape[1] > 1:
        margin += scores[best].std(ddof=1) / np.sqrt(scores.shape[1])
    return int(np.argmax(finite & (means >= means[best] - margin)))


def tabulate(sizes: Array, scores: Array) -> dict[str, Array]:
    """Return the scores under the names that ``GridSearchCV`` gives them."""
    compared = comparable_scores(scores)
    with np.errstate(invalid="ignore"):
        means, deviations = compared.mean(axis=1), compared.std(axis=1)
    ranks = rankdata(-np.where(np.isfinite(means), means, -np.inf), method="min")
    return {
        "param_support_size": sizes,
        **{f"split{k}_test_score": column for k, column in enumerate(scores.T)},
        "mean_test_score": means,
        "std_test_score": deviations,
        "rank_test_score": ranks.astype(np.int32),
    }
