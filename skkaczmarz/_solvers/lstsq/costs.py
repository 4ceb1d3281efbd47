"""What the methods cost, and how many rows and steps a round on tall X takes.

The unit of cost is one entry of X read in a pass.
"""

from ..._data.compressed import is_mostly_zeros
from ..._design.design import Design
from ..._design.row_sample import STEP_OVERHEAD
from ..._design.sketch import ROWS_PER_COLUMN, count_sketch_rows
from ..._utils.numerics import MAX_ARRAY_ENTRIES, MAX_SCRATCH_ENTRIES

# A direction's relative noise is about √(rank / steps). With this many steps for each
# dimension, a round gains about a digit.
STEPS_PER_RANK = 40
# Fewer steps would cost less than the Python around them.
MIN_STEPS = 256
# A sample this many times a round's steps adds little to the noise of the steps.
SAMPLE_ROWS_PER_STEP = 2
# A certified round takes this many times trace(H) / λ² steps, where λ bounds the least
# eigenvalue of H. Steps save rounds only if λ is small. On nearly orthogonal columns
# they save none, and the formula gives only about one step for each column.
CERTIFIED_STEP_FACTOR = 0.075
# Steps that read this fraction of the entries take about a twentieth of a pass's time.
# On very tall X they save up to a third of the rounds.
CHEAP_STEP_FRACTION = 1 / 80
# More whitened rows mean fewer passes, but each row costs rank² to whiten. The time is
# least near this multiple of √entries, and flat around it.
WHITENED_ROWS_PER_ROOT = 2
# They are a copy, of at most this many entries unless a sketch has more.
MAX_WHITENED_ENTRIES = 2**25
# A round takes a step for each of them, or at least this many for each dimension.
MIN_WHITENED_STEPS_PER_RANK = 12
# Up to this rank a sketch takes seconds, so it is worth trying where X is too
# ill-conditioned for its sparse factor. At twice the rank it takes minutes.
MAX_QUICK_RANK = 2000
# A factorisation costs about (sketch entries + 10 rank²) rank multiplications, of
# which BLAS does this many while a kernel reads one entry.
MULTIPLICATIONS_PER_ENTRY = 15
# The Python code of a round takes as long as reading this many entries.
ROUND_OVERHEAD = 500_000
# No probe vanishes in fewer batches than this.
MIN_PROBE_BATCHES = 5
# A probe that needs more batches means an eigenvalue under 0.05, where a sketch pays.
MAX_PROBE_BATCHES = 46
# On a smaller X a sketch is cheaper, so a probe gets a batch for every so many entries.
ENTRIES_PER_PROBE_BATCH = 2**13
# Forming the sketch takes as long as this many passes.
SKETCH_PASSES = 6
# The rounds that a fit with a sketch takes to the default tol, whatever X is.
SKETCHED_ROUNDS = 14
# With an eigenvalue bound λ it takes about 1 / λ², but the projections keep it to this.
MAX_CERTIFIED_ROUNDS = 25
# Column sweeps take some dozens on one-hot factors, so a cheaper sketch goes first.
MIN_COLUMN_SWEEPS = 100
# However cheap the last method is, an earlier one may have this many sweeps. That is
# three times what real wide tables take.
MIN_AFFORDABLE_SWEEPS = 1000
# The active-set method needs a sketch for each passive set, and about this many sets.
SKETCHES_PER_ACTIVE_SET = 20
# Sweeps give way to a sparse factor that costs up to this many times their forecast.
# They tend to slow down as they go, and the null space takes as many again.
SOLVES_PER_FACTOR = 4
# With so many rows a column, a sample of them takes half the time of a copy by columns
# if it certifies X, and adds a fifth if it does not.
VERY_TALL = 20
# With this penalty on every column of unit norm, wide X is as easy as tall X.
STRONG_PENALTY = 1e-3
# A copy of a dense or distributed X for the column sweeps has at most this many
# entries, which take 768 MiB.
MAX_COPIED_ENTRIES = 2**26
# A sparse Gram matrix may cost this many products an entry of X, or some 30 sweeps.
MAX_PRODUCTS_PER_ENTRY = 64
# Up to this many null vectors are found one by one, at a few solves with a factor each.
MAX_BASIS_SIZE = 128
# With coef ≥ 0, exchanges on a dense H cost up to n³ for n columns. Up to this many,
# that is a few hundredths of a second, so not even a sparse or wide X is swept first.
MAX_QUICK_COLUMNS = 512
# Beyond this many, sweeps over X cost less, unless X has as many entries as H.
MAX_CHEAP_COLUMNS = 1024
# Beyond this many, exchanges and the breaking of ties would take minutes.
MAX_DENSE_COLUMNS = 4096


def is_large_sparse(design: Design, positive: bool) -> bool:
    """Tell whether sweeps over a sparse copy of X should go before any sketch."""
    store = design.store
    if _count_sweeps_per_rescue(design, positive) < MIN_COLUMN_SWEEPS:
        return False
    return (store.sparse or positive) and is_mostly_zeros(store)


def is_very_tall(design: Design) -> bool:
    return design.n_free_rows >= VERY_TALL * design.n_live_columns


def is_easy_by_columns(design: Design) -> bool:
    """Tell whether wide X is strongly penalised, or could have a sparse factor."""
    has_short_rows = design.entries_per_row <= MAX_PRODUCTS_PER_ENTRY
    if has_short_rows and design.n_live_columns - design.n_free_rows <= MAX_BASIS_SIZE:
        return True
    return bool(design.penalty[design.scale > 0].min() >= STRONG_PENALTY)


def suits_dense_gram(design: Design) -> bool:
    affordable = min(design.store.n_entries**0.5, MAX_DENSE_COLUMNS)
    return design.n_live_columns <= max(affordable, MAX_CHEAP_COLUMNS)


def can_copy(design: Design) -> bool:
    return design.store.n_entries <= MAX_COPIED_ENTRIES


def count_affordable_sweeps(design: Design, positive: bool) -> float:
    """Return the sweeps for each target after which the last method should start."""
    return max(_count_sweeps_per_rescue(design, positive), MIN_AFFORDABLE_SWEEPS)


def _count_sweeps_per_rescue(design: Design, positive: bool) -> float:
    if not can_sketch(design):
        return float("inf")
    n_sketches = SKETCHES_PER_ACTIVE_SET if positive else 1
    return n_sketches * count_rounds_per_sketch(design)


def count_probe_batches(design: Design) -> int:
    affordable = design.store.n_rows * design.n_columns // ENTRIES_PER_PROBE_BATCH
    if affordable >= MAX_PROBE_BATCHES or not can_sketch(design):
        return MAX_PROBE_BATCHES
    return affordable if affordable >= MIN_PROBE_BATCHES else 0


def count_steps(design: Design) -> int:
    """Return the steps of a round on rows as they are."""
    return max(STEPS_PER_RANK * design.max_rank, MIN_STEPS)


def count_certified_steps(design: Design, eigenvalue: float) -> int:
    enough = int(CERTIFIED_STEP_FACTOR * design.diagonal.sum() / eigenvalue**2)
    steps_per_pass = design.store.n_entries / (design.entries_per_row + STEP_OVERHEAD)
    cheap = min(int(CHEAP_STEP_FRACTION * steps_per_pass), count_sample_rows(design))
    return max(min(enough, count_steps(design)), cheap, MIN_STEPS)


def count_whitened_steps(design: Design) -> int:
    return max(
        count_whitened_rows(design), MIN_WHITENED_STEPS_PER_RANK * design.max_rank
    )


def count_whitened_rows(design: Design) -> int:
    rank = design.max_rank
    best = WHITENED_ROWS_PER_ROOT * (design.store.n_entries + ROUND_OVERHEAD) ** 0.5
    affordable = min(best, MAX_WHITENED_ENTRIES / rank)
    return int(max(affordable, ROWS_PER_COLUMN * rank))


def count_sample_rows(design: Design) -> int:
    """Return the size of a sample that serves in any coordinates."""
    whitened = count_whitened_rows(design)
    if not design.store.in_place:  # The sample is then a copy.
        whitened = min(whitened, int(MAX_SCRATCH_ENTRIES / design.entries_per_row))
    return max(SAMPLE_ROWS_PER_STEP * count_steps(design), whitened)


def can_sketch(design: Design) -> bool:
    return count_sketch_rows(design) * design.n_columns <= MAX_ARRAY_ENTRIES


def is_sketch_quick(design: Design) -> bool:
    return design.max_rank <= MAX_QUICK_RANK


def count_rounds_per_sketch(design: Design) -> float:
    """Return how many passes over X cost as much as a sketch."""
    rank, entries = design.max_rank, count_sketch_rows(design) * design.n_columns
    sketch_entries = (entries + 10 * rank**2) * rank / MULTIPLICATIONS_PER_ENTRY
    return sketch_entries / (design.store.n_entries + ROUND_OVERHEAD)


def sketch_beats_certificate(design: Design, eigenvalue: float) -> bool:
    """Compare the passes in the two coordinates. A pass carries two directions."""
    rank, n_targets = design.max_rank, design.n_targets
    # The rounds also end when their directions span the space.
    certified = min(eigenvalue**-2, MAX_CERTIFIED_ROUNDS, rank / 2) * n_targets
    sketched = min(SKETCHED_ROUNDS, rank / n_targets) * max(n_targets / 2, 1)
    sketched += SKETCH_PASSES
    # Whitening the sample costs about as much as the factorisation.
    sketched += 2 * count_rounds_per_sketch(design)
    return sketched < certified and can_sketch(design)
