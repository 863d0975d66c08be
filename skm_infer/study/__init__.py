"""The steps of binding a network to its data: the defaults, and the checks."""
