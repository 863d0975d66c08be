"""Example models, a folder each."""
