"""Exact, leap, CLE and ODE paths."""
