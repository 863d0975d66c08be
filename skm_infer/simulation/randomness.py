"""Each run's own random numbers, which depend on the seed and its index and on nothing else."""

import numpy as np

INITIAL_STATE, OBSERVATIONS, PARAMETERS = 1, 2, 3  # what a generator is for


def path_seeds(seed: int, runs: range) -> np.ndarray:
    """(runs, 4) states for the kernels' generator: four streams of SplitMix64, read at each run."""
    keys = np.random.SeedSequence(seed).generate_state(4, np.uint64)
    indices = np.arange(runs.start, runs.stop, dtype=np.uint64)[:, None]
    words = keys + indices * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


def generator(seed: int, run: int, purpose: int) -> np.random.Generator:
    """A NumPy generator for one purpose in one run."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, run)))
