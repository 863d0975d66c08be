"""Effective sample sizes, R-hat and tail weight, by arviz-stats."""

import warnings
from typing import Any

import numpy as np

LARGEST_R_HAT = 1.01


def diagnose(draws: np.ndarray) -> dict[str, np.ndarray]:
    """ess_bulk, ess_tail and r_hat of (chains, draws, parameters); NaN where undefined."""
    halves = draws
    if len(draws) == 1:  # R-hat needs two chains, and a chain's halves serve
        half = draws.shape[1] // 2
        halves = draws[0, : 2 * half].reshape(2, half, draws.shape[2])
    return {
        "ess_bulk": bulk_ess(draws),
        "ess_tail": _by_parameter("ess", draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": _by_parameter("rhat", halves, method="rank"),
    }


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    return _by_parameter("ess", draws, method="bulk")


def tail_index(log_weights: np.ndarray) -> float:
    """Pareto k of importance weights. Above 0.7 their mean converges too slowly to trust."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return float(_statistics().psislw(-log_weights[np.isfinite(log_weights)])[1])


def _by_parameter(statistic: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """A parameter that never moved has no diagnostics, although ArviZ gives it a full ESS."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[2], np.nan)
    with np.errstate(all="ignore"):
        found = getattr(_statistics(), statistic)(draws, chain_axis=0, draw_axis=1, **options)
    return np.where(draws.max(axis=(0, 1)) > draws.min(axis=(0, 1)), found, np.nan)


def _statistics() -> Any:
    from arviz_stats.base import array_stats

    return array_stats
