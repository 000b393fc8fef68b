"""Every limit on what an input may ask for. Past one, the work is refused or done more coarsely."""

# The model
MAX_ARMS = 1_000_000
MAX_STATES = 200  # of an arm whose state is hidden
MAX_OBSERVED_STATES = 2_000
MAX_SIGNALS = 1_000
MAX_ACTIONS = 64
MAX_RESOURCES = 32
MAX_HORIZON = 1_000_000
MAX_REWARD = 1e100  # leaves room to sum over arms and slots, and to square for a variance
MAX_COST = 1e100
MAX_MATRIX_ENTRIES = 50_000_000  # distinct arms x (largest K)^2, as arms are padded to one size

# Files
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
MAX_ARRAYS = 100  # in an .npz file
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES  # of those arrays
MAX_CELL_LENGTH = 1_000  # characters, in a log
MAX_LOGGED_ACTIONS = 12
MAX_SLOTS = 10**9  # from a log's first time to its last, and in an environment's episode

# Simulation and exact evaluation
MAX_EPISODES = 10_000_000
MAX_TRAJECTORY_ROWS = 30_000_000  # at 48 bytes each
MAX_BATCH_ENTRIES = 100_000_000  # simultaneous episodes x arms x largest K
MAX_CHOICE_COUNTING_WORK = 2_000_000  # distinct sums of costs can double with each arm
MAX_DISCRETE_ENTRIES = 1_000_000  # sets of arms x budget, which a discrete space lists
MAX_ARM_STEPS = 2e11  # for one policy: about an hour on one core
MAX_LENGTHENED_STEPS = 1e9  # runs that have not settled are lengthened up to so many arm steps
MAX_EXACT_SLOT_ENTRIES = 3e7  # branches x arms x states in one slot
MAX_EXACT_ENTRIES = 3e8  # in all slots
MAX_EXACT_AGE = 200  # with no horizon, under a policy that reads the ages
MAX_CLOSED_FORM_WORK = 1e11  # slots x entries of the matrices, for the exact value of `Random`
MAX_RANDOM_ORDER_WORK = 3e7  # with costs, that value follows every order of the arms

# Graphs of beliefs, and indices
MAX_JOINING_WORK = 3e10  # multiplications to join one arm's beliefs
MAX_CHAIN_BELIEFS = 200_000_000  # over all kinds of arm; a table has an entry for each
MAX_STORED_EDGES = 1e8  # over all kinds of arm, at 12 bytes each
MAX_DEPTH = 1_000
MAX_INDEX_WORK = 5e12  # multiplications: tens of minutes on one core
MAX_WORK_PER_INDEX = 5e9  # one index is one kernel call, which Ctrl-C cannot stop
MAX_INDEX_DISCOUNT = 0.99999  # nearer to 1, rounding decides the waits
MAX_KNOT_BYTES = 2**29  # for one index
MAX_GRID_ENTRIES = 50_000_000  # subsidies x depths
MAX_DECIMAL_STATES = 200  # a dense arm of this size takes half a minute or more
MAX_NOISY_KINDS = 1_000  # in a plan or a report of indices, where each takes about a second

# The bound and the optimum
MAX_STRETCHED_WORK = 5e10  # edges x slots in one pass
MAX_LP_VARIABLES = 50_000  # in one programme, which is solved in every slot of every episode
MAX_RELAXED_CELLS = 2.5e8  # slots x beliefs in a policy's table, over all kinds of arm
MAX_RELAXED_CELLS_PER_ARM = 5e7  # each thread holds a table for the arm that it solves
MAX_INDUCTION_BYTES = 3e9  # of the values and the best choices at every joint belief
MAX_INDUCTION_WORK = 1e11  # multiplications
MAX_PATTERN_ENTRIES = 1.2e8  # patterns x choices x arms, which are sorted
MAX_SEARCH_CELLS = 3e7  # slots x beliefs of single arms, in tables of double precision
MAX_SEARCH_ARM_SLOTS = 200_000  # in the frames, and on any one path
MAX_EXACT_TREE = 400_000  # beliefs of a noisy arm, which multiply in every slot
MAX_DENSE_CHAIN, MAX_SPARSE_CHAIN = 3_000, 200_000  # joint states of a chain that is factorised
MAX_CLOSED_TREE = 20_000  # beliefs of all noisy arms, with no horizon

# Fitting
MAX_PASS_WORK = 3e9  # multiplications in one pass over the log
MAX_INTERVAL_WORK = 2e11  # multiplications, for the curvatures of all models
MAX_STORED_FITS, MAX_STORED_TRAITS = 200, 4  # each trait doubles the work of a fit
MAX_ARM_ROWS = 1_000_000  # of a fit report, whose rows are all in memory

# Learners and agents
MAX_DECISIONS = 5e7  # runs x slots, each a call in Python: under an hour
MAX_LEARNER_ARM_STEPS = 1e10  # a learner plans again and again, so an arm step costs more
MAX_HIERARCHICAL_STATES, MAX_HIERARCHICAL_ARMS = 8, 5_000  # every model's laws are tabulated
MAX_Q_ENTRIES = 2e6  # arms x situations^2, for one run
MAX_TRAINING_STEPS = 10**10  # days on one core
MAX_WEIGHTS = 10**8  # with their gradients and Adam's moments, 1.6 GB
MAX_AGENT_BYTES = 2**28  # unpacked
MAX_ROUND_INPUTS = 5e7  # a round's are all held in memory

# Studies and the scoreboard
MAX_WORKERS = 1_024  # each is a process with its own copy of the library
MAX_EFFORT = 1_000  # times the usual experience, which takes minutes
MAX_CHECKPOINTS = 1_000  # each is scored by simulation
MAX_STUDY_CELLS = 100_000  # all are held in memory, and each is a file
MAX_DRAWS = 10_000  # of a family's arms; each needs a bound, and episodes of every run
MAX_SEEDS = 100  # each trains every method on every task
