"""The particle kernels, written once in Python and traced for each model."""
