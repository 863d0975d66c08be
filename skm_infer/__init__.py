"""Bayesian inference for stochastic kinetic models."""
