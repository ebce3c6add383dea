"""Input past these limits is refused before any work starts. docs/limits.md explains them."""

CLUSTERS = 2_000
PERIODS = 60
PROVIDERS = 200
CELL_SIZE = 100_000
REPLICATES = 1_000_000
ANALYSES = 24
PERMUTATIONS = 100_000
SWEEP_POINTS = 1_000

# Numbers held for one trial. These two keep a single fit under 1 GB.
PERSON_PERIODS = 5_000_000
COVARIANCE_ENTRIES = 2_000_000

# Standard errors and degrees of freedom kept from one run.
STORED_VALUES = 40_000_000

SCENARIO_BYTES = 1_000_000
TRIAL_BYTES = 100_000_000
WORKBOOK_BYTES = 100_000_000  # Unpacked.
SHEET_CELLS = 5_000_000
