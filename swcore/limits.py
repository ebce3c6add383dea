"""Input past these limits is refused before any work starts. docs/limits.md explains them."""

CLUSTERS = 2_000
PERIODS = 60
PROVIDERS = 200
CELL_SIZE = 100_000
REPLICATES = 1_000_000
ANALYSES = 24
PERMUTATIONS = 100_000
QUADRATURE_NODES = 100
SWEEP_POINTS = 1_000
GRID_POINTS = 250_000
DRAWN_ROWS = 10_000_000

# Numbers held for one trial. These keep a single fit under 1 GB.
PERSON_PERIODS = 5_000_000
COVARIANCE_ENTRIES = 2_000_000
WORKING_NUMBERS = 10_000_000  # The largest single array; a fit holds several at once.
UNIT_NUMBERS = 16_000_000  # A GEE or Laplace fit with covariates.

# Four-level binary outcomes are drawn one by one.
SEQUENTIAL_CLUSTER = 50_000
# Counts: the mean in any cell, and the SD of the random effects on the log scale.
RATE = 5_000
LOG_SD = 10
# Sums of squares keep about four digits at this ratio of outcome to residual SD.
SIGNAL = 1e6

# Standard errors and degrees of freedom kept from one run.
STORED_VALUES = 40_000_000

SCENARIO_BYTES = 1_000_000
TRIAL_BYTES = 100_000_000
WORKBOOK_BYTES = 100_000_000  # Unpacked.
SHEET_CELLS = 5_000_000

# A factor's levels, and levels squared times rows, where a cluster-period weighs as several rows.
FACTOR_LEVELS = 200
FACTOR_WORK = 1_000_000_000
ROWS_PER_CELL = 50
