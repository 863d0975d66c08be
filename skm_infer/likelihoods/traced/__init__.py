"""The filters' inner algorithms, written once in Python and traced for each model."""
