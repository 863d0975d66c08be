"""A run's draws as plain arrays: all that `posterior.nc` holds."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skm_infer.dataset import Censored, Dataset, Experiment
from skm_infer.results.families import Axes

QUANTILES = {"q5": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
# What is kept of a cell's one-step-ahead prediction: its quantiles and extremes; the observation's
# rank in it, from 0 to 1; its two-sided tail probability; and the mean, over the posterior draws,
# of the squared normal score of its rank under each.
ONE_STEP = (*QUANTILES, "min", "max", "pit", "tail", "mean_square")
MANY_EXPERIMENTS = 20  # from which on they are shown as a population


@dataclass(frozen=True, eq=False)
class Rows:
    """Every experiment's data, end to end."""

    experiments: np.ndarray  # (rows,) names
    times: np.ndarray  # (rows,)
    observed: np.ndarray  # (rows, columns), NaN where missing or censored
    censored: Censored

    @classmethod
    def of(cls, dataset: Dataset) -> "Rows":
        each = dataset.experiments
        names = np.array([data.name for data in each], dtype=object)
        return cls(
            np.repeat(names, [len(data.times) for data in each]),
            np.concatenate([data.times for data in each]),
            np.concatenate([data.values for data in each]),
            {k: np.concatenate([data.censored[k] for data in each]) for k in each[0].censored},
        )

    @property
    def are_snapshots(self) -> bool:
        """Whether there are many experiments, each seen at one time."""
        is_new = self.experiments[1:] != self.experiments[:-1]
        is_later = self.times[1:] != self.times[:-1]
        return is_new.sum() + 1 >= MANY_EXPERIMENTS and not (is_later & ~is_new).any()


@dataclass(frozen=True, eq=False)
class Series:
    """One experiment: its smoothed paths, its data, and what the fitted model predicts for them."""

    name: str
    path_times: np.ndarray  # (times,) the start and each distinct data time
    states: np.ndarray  # (chains, path draws, times, states)
    data_times: np.ndarray  # (rows,)
    observed: np.ndarray  # (rows, columns), NaN where missing or censored
    predicted: np.ndarray  # (chains, path draws or fewer, rows, columns)
    varying: np.ndarray  # (chains, path draws, times, `Posterior.varying_names`)
    censored: Censored = field(default_factory=dict)
    one_step: np.ndarray | None = None  # (rows, columns, `ONE_STEP`); older runs did not store it

    @property
    def is_checked(self) -> bool:
        """Whether it has one-step-ahead predictions. Of very many experiments, only some do."""
        return self.one_step is not None and not np.isnan(self.one_step).all()


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the parameters, and a smaller sample of them that has a path for each."""

    names: tuple[str, ...]
    draws: np.ndarray  # (chains, draws, parameters)
    log_likelihood: np.ndarray  # (chains, draws)
    path_parameters: np.ndarray  # (chains, path draws, parameters)
    state_names: tuple[str, ...]
    columns: tuple[str, ...]
    rows: Rows
    series: tuple[Series, ...]  # one for each experiment, or for a sample of very many snapshots
    path_draws: np.ndarray  # (path draws,) each one's index among the draws
    derived_names: tuple[str, ...]  # the reported `let`s of parameters alone
    derived: np.ndarray  # (chains, draws, derived names)
    varying_names: tuple[str, ...]  # the reported `let`s that vary along a path
    axes: Axes = field(default_factory=dict)

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """The (chains, draws) of each parameter, and then of each derived quantity."""
        draws = [*np.moveaxis(self.draws, -1, 0), *np.moveaxis(self.derived, -1, 0)]
        return dict(zip(self.names + self.derived_names, draws, strict=True))

    @cached_property
    def has_snapshots(self) -> bool:
        """Whether the data are snapshots. `Series.predicted` is then of new cells."""
        return self.rows.are_snapshots

    def experiments_in(self, dataset: Dataset) -> list[Experiment]:
        """The data set's experiment for each of `series`."""
        by_name = {each.name: each for each in dataset.experiments}
        return [by_name[each.name] for each in self.series]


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
