"""The stated limits on input. Each lies well above real use; input past one is refused."""

# Reaction files
MAX_REACTION_FILE_LENGTH = 1_000_000  # characters
MAX_LINE_LENGTH = 100_000  # characters in one statement
MAX_NAME_LENGTH = 300
MAX_LABELS = 10_000  # of one index
MAX_EXPANSION = 500_000  # combinations of labels that `for` tries, and parts that it writes out

# Expressions, both as typed and with every definition written out
MAX_NESTING = 64  # sympy recurses some ten frames a level, and Python allows a thousand
MAX_EXPRESSION_SIZE = 10_000  # names, numbers and operations in one expression
MAX_NETWORK_SIZE = 500_000  # the same, over a whole network
MAX_EXPONENT = 1_000
MAX_ARGUMENTS = 200  # of one function
MAX_EXTREME_ARGUMENTS = 24  # of min() or max(), where sympy compares every pair
MAX_BRANCHING_DEPTH = 5  # roots, min, max, abs and hyperbolic functions, one within another
MAX_CHOICES_IN_CONDITION = 5  # sympy multiplies out the ifelse() calls inside a test

# Networks
MAX_STATES = 2_000
MAX_REACTIONS = 5_000
MAX_PARAMETERS = 10_000
MAX_DEFINITIONS = 5_000
MAX_EVENTS = 2_000
MAX_OCCURRENCES = 1_000_000  # of one repeating event in one run
MAX_COLUMNS = 2_000
MAX_COEFFICIENT = 1_000_000  # molecules of one species on one side of a reaction
MAX_ORDER = 20  # the same, for the reactants of a mass-action reaction

# Settings
MAX_CHAINS = 256
MAX_ITERATIONS = 1_000_000_000  # of one chain
MAX_JOBS = 1_024
MAX_REPEATS = 1_000_000_000  # simulated paths, or estimates of one likelihood
MAX_REPLICATES = 100_000  # of a calibration
MAX_FORECAST_VALUES = 50_000_000  # paths times rows times quantities, in one experiment
MAX_PARTICLES = 1_000_000

# SBML files
MAX_XML_ELEMENTS = 1_000_000
MAX_XML_DEPTH = 1_000  # libsbml recurses in C, where an overflow ends the process
MAX_XML_OPERANDS = 2_000  # of one <apply>, which libsbml turns into as many nested pairs
MAX_FUNCTION_EXPANSION = 200_000  # MathML nodes that the calls of function definitions stand for

# Files, data tables and settings
MAX_FILE_BYTES = 64 * 2**20
MAX_WORKBOOK_BYTES = 128 * 2**20  # once unzipped
MAX_TABLE_ROWS = 500_000
MAX_TABLE_COLUMNS = 2_000
MAX_TABLE_CELLS = 5_000_000
MAX_SETTINGS_BYTES = 256 * 2**10
MAX_SETTINGS_VALUES = 10_000  # with every alias written out
MAX_SETTINGS_DEPTH = 20

# Inference
MAX_FITTED_STATES = 150  # a step's cost grows as the cube of this
MAX_STEPS = 2_000_000  # over all experiments
MAX_INNOVATIONS = 200_000_000  # particles times steps times random numbers a step
MAX_CHAIN_NUMBERS = 800_000_000  # the same, over all chains
MAX_ESTIMATES = 10_000_000  # repeats of one likelihood
MAX_GUIDE_SIZE = 100_000_000  # steps times states squared
MAX_PROJECTED_STATES = 1_000_000  # in one of the master equation's sets
MAX_PROJECTED_CELLS = 20_000_000  # in all of them
MAX_PROJECTED_SECONDS = 0.5  # for one solution, by the cost model

# Simulation
MAX_RUN_VALUES = 20_000_000  # rows times columns in one run
MAX_RETURNED_VALUES = 250_000_000  # runs times rows times columns, where Python is to hold them
MAX_RUN_STEPS = 10_000_000_000  # reactions fired or time steps taken in one run
MAX_ODE_EVALUATIONS = 100_000_000  # of the rates, in one run
MAX_CASCADE = 10_000  # events that one instant sets off
MAX_COUNT = 2.0**53  # of a species under leap and exact: above it, adding 1 changes nothing
MAX_MAGNITUDE = 1e100  # of any other state
