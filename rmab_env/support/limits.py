"""Limits on what an input may ask for. Each algorithm keeps its own limit on work."""

MAX_ARMS = 1_000_000
MAX_STATES = 200  # of an arm whose state is hidden
MAX_OBSERVED_STATES = 2_000
MAX_SIGNALS = 1_000
MAX_HORIZON = 1_000_000
MAX_EPISODES = 10_000_000
MAX_DEPTH = 1_000
MAX_REWARD = 1e100  # leaves room to sum over arms and slots, and to square for a variance
MAX_MATRIX_ENTRIES = 50_000_000  # distinct arms x (largest K)^2, as arms are padded to one size
MAX_BATCH_ENTRIES = 100_000_000  # simultaneous episodes x arms x largest K
MAX_FILE_BYTES = 128 * 2**20
MAX_NESTING = 16
MAX_JSON_LISTS = 5_000_000
MAX_JSON_VALUES = 20_000_000
MAX_CELLS = 50_000_000  # of a table
MAX_ROWS = 10_000_000
MAX_COLUMNS = 500_000  # enough for an arm of 700 states in one row
MAX_WORKBOOK_CELLS = 5_000_000
MAX_SHEET_AREA = 20_000_000  # rows x columns, up to the last in use
MAX_WORKBOOK_SETTINGS = 500_000  # XML tags in its styles; Excel itself allows 65,490 formats
MAX_ACTIONS = 64
MAX_RESOURCES = 32
MAX_COST = 1e100
