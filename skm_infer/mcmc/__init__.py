"""Transition kernels and their proposals. Nothing here is tuned."""
