"""From a network to NumPy functions and machine code."""
