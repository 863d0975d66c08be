"""Reaction files, SBML, data tables and settings: text in, values out, and back."""
