"""Markov chains on the parameters, and their tuning."""
