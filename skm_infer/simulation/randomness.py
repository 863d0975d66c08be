"""Each run's own random numbers, which depend on the seed and its index and on nothing else."""

import numpy as np

from skm_infer.distributions.families import Family

INITIAL_STATE, OBSERVATIONS = 1, 2  # what a generator is for

_SCALES = ("sd", "log_sd", "scale")
_LARGEST_COUNT = 1e18  # NumPy draws counts as 64-bit integers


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


def can_draw(family: Family, arguments: np.ndarray) -> np.ndarray:
    """(...) whether each set of (..., arguments) is in range, or at a limit with no spread."""
    valid = np.ones(arguments.shape[:-1], dtype=bool)
    for k, (name, allowed) in enumerate(family.ranges.items()):
        values = arguments[..., k]
        if values.size and not (allowed.holds(values.min()) and allowed.holds(values.max())):
            is_limit = values == (
                0 if name in _SCALES else -np.inf if name == "log_mean" else np.nan
            )
            valid &= np.vectorize(allowed.holds, otypes=[bool])(values) | is_limit
    if family.discrete:
        valid &= arguments[..., 0] < _LARGEST_COUNT
    if family.support == "interval":
        valid &= arguments[..., 0] <= arguments[..., 1]
    return valid
