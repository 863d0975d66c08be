"""The driver: fix the target, adapt, sample, check and checkpoint."""
