"""A run's draws as plain arrays: all that `posterior.nc` holds."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from skm_infer.dataset import Censored

QUANTILES = {"q5": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


@dataclass(frozen=True, eq=False)
class Series:
    """One experiment: its smoothed paths, its data, and what the fitted model predicts for them."""

    name: str
    path_times: np.ndarray  # (times,) the start and each distinct data time
    states: np.ndarray  # (chains, path draws, times, states)
    data_times: np.ndarray  # (rows,)
    observed: np.ndarray  # (rows, columns), NaN where missing or censored
    predicted: np.ndarray  # (chains, path draws or fewer, rows, columns)
    censored: Censored = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the parameters, and a smaller sample of them that has a path for each."""

    names: tuple[str, ...]
    draws: np.ndarray  # (chains, draws, parameters)
    log_likelihood: np.ndarray  # (chains, draws)
    path_parameters: np.ndarray  # (chains, path draws, parameters)
    state_names: tuple[str, ...]
    columns: tuple[str, ...]
    series: tuple[Series, ...]


def pooled(draws: np.ndarray) -> np.ndarray:
    """(chains, draws, ...) as (chains * draws, ...)."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def quantiles(sample: np.ndarray) -> np.ndarray:
    """The `QUANTILES` over the first axis, which they replace."""
    with np.errstate(all="ignore"):
        return np.quantile(sample, list(QUANTILES.values()), axis=0)


def statistics(sample: np.ndarray) -> dict[str, np.ndarray]:
    """The mean, the sd and the `QUANTILES` over the first axis."""
    with warnings.catch_warnings(action="ignore"):  # one draw has no sd, and NaN says so
        moments = {"mean": sample.mean(axis=0), "sd": sample.std(axis=0, ddof=1)}
    return moments | dict(zip(QUANTILES, quantiles(sample), strict=True))
