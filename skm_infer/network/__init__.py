"""The symbolic model, as frozen values, and what sympy derives from it."""
