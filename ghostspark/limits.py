"""Defines the size limits and memory budgets, and the batch and sample sizes that follow from them.

Most are round choices that trade generality or precision against memory and time. docs/reference.md lists
them for users. Below, p is the number of variables and a cell is one number, of 8 bytes, in a table.
"""

MB = 2**20

MAX_COLUMNS = 3_000
"""The most inputs that a model may have. A p x p matrix of this size takes 72 MB."""
MAX_FILE_COLUMNS = 100_000
"""The most columns in a file of which only some are read. It can be far higher, as the rest are skipped."""
MAX_DESIGN_TERMS = 6_000
"""The most terms in the ghosts' design matrix: numbers, level and missing-value indicators, and splines.

Their Gram matrix then takes 288 MB.
"""
MAX_GRAM_BYTES = 128 * MB
"""A task's budget for Gram matrices: one for the table, and one for each column with missing values.

Beyond it, those columns' ghosts are fitted on the sample.
"""
MAX_FACTORISING_WORK = 10**12
"""Bounds the columns with missing values times the cube of the terms, to some minutes of factorising."""
MAX_LEVEL_BYTES = 64 * MB
"""The budget for statistics by level of high-cardinality categories: sums of terms, or counts of pairs."""
MAX_DONOR_COLUMNS = 1_000
"""The most columns that ghost='auto' replaces. Each variable needs a fit of its own."""
MAX_CLASSES = 1_000
"""The most classes or outputs of a model. The effects take memory in proportion."""
MAX_SEGMENTS = 200
"""The most distinct values of the `by` column. Each has a p x p matrix and a result of its own."""
MAX_SUMMARY_BYTES = 256 * MB
"""A task's budget for all its p x p matrices, over methods and segments."""
MAX_SHIPPED_BYTES = 1_500 * MB
"""The largest pickle of a model and its ghosts that is sent to Spark's workers, each of which loads it."""

MAX_LEVELS = 100_000
"""The most distinct values that are counted in one column. A column with more is taken for free text."""
MAX_EXACT_LEVELS = 64
"""A category with up to this many levels is scored at every level. Each level costs a prediction per row."""
STAND_IN_LEVELS = 16
"""With more levels, this many of the scored ones represent the rare levels. The rest are the commonest."""

MAX_TRAIN_CELLS = 25_000_000
"""The most cells in a training table. Refits hold it on the driver, where this many take 200 MB."""
MAX_SAMPLE_ROWS = 100_000
"""The most rows in the uniform random sample that the driver holds, besides those with rare values."""
MAX_SAMPLE_CELLS = 8_000_000
"""The most cells in those rows, which is 64 MB."""
RARE_VALUE_ROWS = 200
"""The rows sampled for each rare value. The standard error of their mean is under a tenth of their spread."""
MAX_DONOR_ROWS = 50_000
"""The most rows that ghost='auto' draws replacement values from. More match closer, but are slower to fit."""
MAX_SELECTION_ROWS = 20_000
"""The most uniformly sampled rows that `select` searches on and fits donors on. Each step rescores them."""
MAX_SELECTION_PASSES = 6
"""The budget of passes over the table for `select`. It scores the table a second time only within this."""

MAX_BATCH_ROWS = 65_536
"""The most rows in a batch. Larger batches spread the cost of a call to the model, but take more memory."""
MAX_BATCH_CELLS = 4_000_000
"""The most cells in one array of a batch, which is 32 MB."""
MIN_CELLS_TO_COMPILE = 200_000
"""Where NumPy can do a kernel's work, it gets batches of fewer cells. Importing numba would not pay."""

_MIN_BATCH_ROWS = 16  # However wide the table, a call to the model is shared by several rows.
_MAX_NARROW_WIDTH = 1_000  # Past this, the p x p matrices take much of a worker's memory, so batches shrink.
_SMALL_SAMPLE_CELLS = 250_000  # Small, because these rows are scored again for each set of variables.
_MIN_SMALL_SAMPLE_ROWS = 500  # On a wide table the cell budget alone would give too noisy a sample.
_MAX_SELECTION_WORK = 10_000_000  # Rows times p squared. It allows all `MAX_SELECTION_ROWS` up to p = 22.
_MIN_SELECTION_ROWS = 2_000  # With many variables the search takes longer, rather than get noisier still.
_CLUSTER_SUMS_BYTES = 16 * MB  # Every task returns its sums by cluster, so they are kept small.
_MIN_CLUSTER_SUMS = 128  # Cluster-robust standard errors are unreliable with few clusters.
_MAX_CLUSTER_SUMS = 16_384  # More clusters would hardly improve the standard errors.


def batch_rows(width: int) -> int:
    """Return how many rows of `width` numbers fit the budget for one array in a task."""
    cells = MAX_BATCH_CELLS if width <= _MAX_NARROW_WIDTH else MAX_BATCH_CELLS // 2
    return max(_MIN_BATCH_ROWS, min(MAX_BATCH_ROWS, cells // max(width, 1)))


def scoring_batch_rows(width: int, n_inputs: int) -> int:
    """Return the batch size for scoring, which holds several arrays and so halves it on a wide table."""
    return batch_rows(width if n_inputs <= _MAX_NARROW_WIDTH else 2 * width)


def sample_rows(width: int) -> int:
    """Return the size of the uniform random sample of a table with `width` inputs."""
    return min(MAX_SAMPLE_ROWS, MAX_SAMPLE_CELLS // max(width, 1))


def small_sample_rows(width: int) -> int:
    """Return the size of the smaller sample on which the hierarchy of sets of variables is measured."""
    return min(MAX_DONOR_ROWS, max(_SMALL_SAMPLE_CELLS // max(width, 1), _MIN_SMALL_SAMPLE_ROWS))


def selection_rows(n_variables: int) -> int:
    """Return how many rows `select` scores in its search, whose work per row grows with p squared."""
    return min(MAX_SELECTION_ROWS, max(_MAX_SELECTION_WORK // n_variables**2, _MIN_SELECTION_ROWS))


def max_cluster_sums(bytes_each: int) -> int:
    """Return how many clusters of rows keep sums of their own. More are merged at random into this many."""
    return max(_MIN_CLUSTER_SUMS, min(_MAX_CLUSTER_SUMS, _CLUSTER_SUMS_BYTES // bytes_each))
