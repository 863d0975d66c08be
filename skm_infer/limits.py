"""The stated limits on input. Each lies well above real use; input past one is refused."""

# Reaction files
MAX_REACTION_FILE_BYTES = 1_000_000
MAX_LINE_LENGTH = 100_000  # characters in one statement
MAX_NAME_LENGTH = 300

# Expressions, both as typed and with every definition written out
MAX_NESTING = 64  # sympy recurses some ten frames a level, and Python allows a thousand
MAX_EXPRESSION_SIZE = 10_000  # names, numbers and operations in one expression
MAX_NETWORK_SIZE = 500_000  # the same, over a whole network
MAX_EXPONENT = 1_000
MAX_ARGUMENTS = 200  # of one function
MAX_CHOICES_IN_CONDITION = 6  # sympy multiplies out the ifelse() calls inside a test

# Networks
MAX_STATES = 2_000
MAX_REACTIONS = 5_000
MAX_PARAMETERS = 10_000
MAX_DEFINITIONS = 5_000
MAX_EVENTS = 2_000
MAX_COLUMNS = 2_000
MAX_COEFFICIENT = 1_000_000  # molecules of one species on one side of a reaction
MAX_ORDER = 20  # the same, for the reactants of a mass-action reaction
