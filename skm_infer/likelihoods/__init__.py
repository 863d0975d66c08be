"""Likelihood estimators, each a pure function of parameters and innovations."""
