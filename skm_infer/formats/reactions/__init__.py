"""Reaction files."""
