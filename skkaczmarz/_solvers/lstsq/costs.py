"""How many rows and steps each route for tall data takes, and what a sketch costs.

The unit of cost is one entry of X read in a pass.
"""

from ..._design.design import Design
from ..._design.row_sample import STEP_OVERHEAD
from ..._design.sketch import count_sketch_rows

# A direction's relative noise is about √(rank / steps): 40 steps buy a digit a round.
STEPS_PER_RANK = 40
# Fewer steps would cost less than the Python around them.
MIN_STEPS = 256
# A sample this many times a round's steps adds little to the noise of the steps.
SAMPLE_ROWS_PER_STEP = 2
# The lower the bound λ on the least eigenvalue, the more rounds the steps can save. A
# round takes this many times trace / λ²: about one a column if the columns are nearly
# orthogonal, where even forty would save no round.
CERTIFIED_STEP_FACTOR = 0.075
# Steps that read this fraction of the entries take about a twentieth of a pass's time.
# On very tall X they save up to a third of the rounds.
CHEAP_STEP_FRACTION = 1 / 80
# More whitened rows mean fewer passes, but each row costs rank² to whiten. The time is
# least near this multiple of √entries, and flat around it.
WHITENED_ROWS_PER_ROOT = 2
# They are a copy, of at most this many entries unless it has too few rows a column.
MAX_WHITENED_ENTRIES, MIN_WHITENED_ROWS_PER_RANK = 2**25, 6
# A round takes a step for each of them, or at least this many for each dimension.
MIN_WHITENED_STEPS_PER_RANK = 12
# Where the kernels cannot read X, a sample is held twice while it is gathered. It grows
# for the sake of whitening only up to this many entries, or 32 MiB.
MAX_GATHERED_ENTRIES = 2**22
# The sketch is dense. This is 1 GiB, or about 4,700 columns.
MAX_SKETCH_ENTRIES = 2**27
# A factorisation costs about (sketch entries + 10 rank²) rank multiplications, of
# which BLAS does this many while a kernel reads one entry.
MULTIPLICATIONS_PER_ENTRY = 15
# On a smaller factorisation, BLAS's threads save less than their spinning then costs.
MIN_THREADED_RANK = 800
# The Python of a round.
ROUND_OVERHEAD = 500_000
# On so small an X, this many more directions cost less than a round's Python,
# and they save rounds, since the directions span the space sooner.
MAX_SMALL_RANK, MAX_SMALL_ENTRIES, EXTRA_COORDINATES = 32, ROUND_OVERHEAD // 4, 2
# Forming the sketch takes as long as this many passes.
SKETCH_PASSES = 6
# Rounds to the default tol, as measured on Gaussian and autoregressive columns. With an
# eigenvalue bound λ they are about 1 / λ², until the projections keep them down.
SKETCHED_ROUNDS, MAX_CERTIFIED_ROUNDS = 14, 25
# The sketch-free route takes some hundred rounds. A cheaper sketch goes first.
MIN_SKETCH_FREE_ROUNDS = 500


def count_steps(design: Design) -> int:
    """Return the steps of a round on rows as they are."""
    return max(STEPS_PER_RANK * design.max_rank, MIN_STEPS)


def count_certified_steps(design: Design, eigenvalue: float) -> int:
    enough = int(CERTIFIED_STEP_FACTOR * design.diagonal.sum() / eigenvalue**2)
    cheap = int(CHEAP_STEP_FRACTION * design.store.n_entries / _step_entries(design))
    cheap = min(cheap, count_sample_rows(design))
    return max(min(enough, count_steps(design)), cheap, MIN_STEPS)


def count_whitened_steps(design: Design) -> int:
    return max(
        count_whitened_rows(design), MIN_WHITENED_STEPS_PER_RANK * design.max_rank
    )


def count_whitened_rows(design: Design) -> int:
    rank = design.max_rank
    best = WHITENED_ROWS_PER_ROOT * (design.store.n_entries + ROUND_OVERHEAD) ** 0.5
    affordable = min(best, MAX_WHITENED_ENTRIES / rank)
    return int(max(affordable, MIN_WHITENED_ROWS_PER_RANK * rank))


def count_sample_rows(design: Design) -> int:
    """Return the size of a sample that serves any route."""
    whitened = count_whitened_rows(design)
    if not design.store.in_place:
        whitened = min(whitened, int(MAX_GATHERED_ENTRIES / design.entries_per_row))
    return max(SAMPLE_ROWS_PER_STEP * count_steps(design), whitened)


def count_extra_coordinates(design: Design) -> int:
    """Return the single coordinates that join the directions of a round."""
    rank, entries = design.max_rank, design.store.n_entries * design.n_targets
    small = rank <= MAX_SMALL_RANK and entries <= MAX_SMALL_ENTRIES
    return small * min(rank // 4, EXTRA_COORDINATES)


def can_sketch(design: Design) -> bool:
    return count_sketch_rows(design) * design.n_columns <= MAX_SKETCH_ENTRIES


def count_rounds_per_sketch(design: Design, round_entries: float) -> float:
    """Return how many rounds that read this many entries cost as much as a sketch."""
    rank, entries = design.max_rank, count_sketch_rows(design) * design.n_columns
    sketch_entries = (entries + 10 * rank**2) * rank / MULTIPLICATIONS_PER_ENTRY
    return sketch_entries / (round_entries + ROUND_OVERHEAD)


def sketch_needs_blas_threads(design: Design) -> bool:
    return design.max_rank >= MIN_THREADED_RANK


def sketch_is_last_resort(design: Design) -> bool:
    round_entries = design.store.n_entries + count_steps(design) * _step_entries(design)
    return count_rounds_per_sketch(design, round_entries) >= MIN_SKETCH_FREE_ROUNDS


def sketch_beats_certificate(design: Design, eigenvalue: float) -> bool:
    """Compare the passes of the two routes, of which each carries two directions."""
    rank, n_targets = design.max_rank, design.n_targets
    # A route also ends when its directions span the space.
    certified = min(eigenvalue**-2, MAX_CERTIFIED_ROUNDS, rank / 2) * n_targets
    sketched = min(SKETCHED_ROUNDS, rank / n_targets) * max(n_targets / 2, 1)
    # Whitening the sample costs about as much as the factorisation.
    sketched += SKETCH_PASSES + 2 * count_rounds_per_sketch(
        design, design.store.n_entries
    )
    return sketched < certified and can_sketch(design)


def _step_entries(design: Design) -> float:
    return design.entries_per_row + STEP_OVERHEAD
