"""Whether ranks are uniform, by Anderson and Darling's statistic with a simulated null."""

import numpy as np

_NULL_SAMPLES = 20_000


def uniformity_p_values(ranks: np.ndarray, outcomes: int, least: float) -> np.ndarray:
    """A p-value for each column of `ranks`, (replicates, columns) in 0 to `outcomes` - 1.

    The null is simulated for these very counts, so the level holds for discrete ranks and few
    replicates. The simulation is long enough to resolve p-values down to `least`.
    """
    counts = np.stack([np.bincount(column, minlength=outcomes) for column in ranks.T])
    observed = _statistic(counts)
    rng, equal = np.random.default_rng(0), np.full(outcomes, 1 / outcomes)
    batches = int(np.ceil(20 / least / _NULL_SAMPLES))
    null = [_statistic(rng.multinomial(len(ranks), equal, _NULL_SAMPLES)) for _ in range(batches)]
    ordered = np.sort(np.concatenate(null))
    as_large = len(ordered) - np.searchsorted(ordered, observed * (1 - 1e-12))
    return (1 + as_large) / (1 + len(ordered))


def _statistic(counts: np.ndarray) -> np.ndarray:
    """The mean squared standardised gap between the empirical and the uniform distribution."""
    total, outcomes = counts[0].sum(), counts.shape[1]
    expected = np.arange(1, outcomes) / outcomes
    gap = counts.cumsum(axis=1)[:, :-1] / total - expected
    return (total * gap**2 / (expected * (1 - expected))).mean(axis=1)
