"""Sweeps, counted in the rounds of a fit."""

from ...progress import CurrentCoef, Progress

# The k-th round has k sweeps, up to those that read this many entries (about a tenth
# of a second), within these limits. So ``max_iter`` bounds the time of a hopeless fit.
ENTRIES_PER_ROUND = 2**26
MIN_ROUND_SWEEPS, MAX_ROUND_SWEEPS = 4, 128


class Rounds:
    """A budget that ends with the rounds of the fit, or with the limits given."""

    def __init__(
        self,
        progress: Progress,
        current: CurrentCoef,
        n_entries: int,
        max_sweeps: float,
        spare_rounds: int,
    ) -> None:
        self.progress, self._current = progress, current
        self._max_sweeps, self._spare_rounds = max_sweeps, spare_rounds
        self._longest = min(
            max(ENTRIES_PER_ROUND // n_entries, MIN_ROUND_SWEEPS), MAX_ROUND_SWEEPS
        )
        self.n_sweeps = self._in_round = 0

    @property
    def spent(self) -> bool:
        return (
            self.n_sweeps >= self._max_sweeps
            or self.progress.rounds_left <= self._spare_rounds
        )

    def count(self, n_sweeps: int, n_steps: int, measure: float) -> None:
        """Add sweeps of ``n_steps`` each, after which the measure is as estimated."""
        self.n_sweeps += n_sweeps
        self._in_round += n_sweeps
        self.progress.n_steps += n_sweeps * n_steps
        if self._in_round >= min(len(self.progress.history) + 1, self._longest):
            self.close(measure)

    def close(self, measure: float) -> None:
        """End the round or, if it has no sweeps, correct the last one's measure."""
        if self._in_round and self.progress.rounds_left:
            self.progress.record(measure, self._current)
        else:
            self.progress.amend(measure)
        self._in_round = 0
