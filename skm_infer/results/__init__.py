"""The posterior, its diagnostics, the run folder and the report."""
