"""Effective sample sizes and R-hat (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

They agree with ArviZ's, whose import alone would take a quarter of a short fit's time.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

LARGEST_R_HAT = 1.01
TAILS = np.array([0.05, 0.95])  # the outer quantiles of a summary


def diagnose(draws: np.ndarray) -> dict[str, np.ndarray]:
    """ess_bulk, ess_tail and r_hat of (chains, draws, parameters); NaN where undefined."""
    halves = draws if len(draws) > 1 else _split(draws)  # R-hat needs two chains
    return {
        "ess_bulk": bulk_ess(draws),
        "ess_tail": _by_parameter(_tail_ess, draws),
        "r_hat": _by_parameter(_r_hat, halves),
    }


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    return _by_parameter(lambda chains: _ess(_normal_scores(_split(chains))), draws)


def tail_index(log_weights: np.ndarray) -> float:
    """Pareto k of importance weights. Above 0.7 their mean converges too slowly to trust."""
    from arviz_stats.base import array_stats

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return float(array_stats.psislw(-log_weights[np.isfinite(log_weights)])[1])


def _by_parameter(statistic: Callable[[np.ndarray], float], draws: np.ndarray) -> np.ndarray:
    """A parameter that never moved has no diagnostics."""
    found = np.full(draws.shape[2], np.nan)
    with np.errstate(all="ignore"):
        for k, chains in enumerate(np.moveaxis(draws, 2, 0) if draws.shape[1] >= 4 else ()):
            found[k] = statistic(chains) if chains.max() > chains.min() else np.nan
    return found


def _tail_ess(chains: np.ndarray) -> float:
    return min(_ess(1.0 * _split(chains <= level)) for level in np.quantile(chains, TAILS))


def _r_hat(chains: np.ndarray) -> float:
    """The worse of that for the centre and that for the spread."""
    halves, found = _split(chains), []
    for scores in map(_normal_scores, (halves, np.abs(halves - np.median(halves)))):
        between, within = scores.mean(axis=1).var(ddof=1), scores.var(axis=1, ddof=1).mean()
        found.append(np.sqrt(between / within + 1 - 1 / scores.shape[1]))
    return max(found)


def _ess(chains: np.ndarray) -> float:
    """Autocorrelations are summed in pairs, kept falling, until one is negative (Geyer 1992)."""
    length, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    if chains.max() == chains.min():
        return chains.size
    padded = 2 ** (2 * length - 1).bit_length()
    power = (np.abs(np.fft.rfft(chains - means, padded)) ** 2).mean(axis=0)
    covariances = np.fft.irfft(power)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = np.append(pairs[:-1] <= 0, True).argmax()
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0)
    return chains.size / max(time, 1 / np.log10(chains.size))


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, chains.shape[1] - half :]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Of their ranks. Equal values share their mean rank."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which.reshape(values.shape)]
