"""Forecasts of single experiments: those in the data, and a new one from their population."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skm_infer.dataset import Experiment
from skm_infer.distributions.prior import Prior, draw_jointly
from skm_infer.network.hierarchy import EXPERIMENT
from skm_infer.network.model import Network
from skm_infer.results.forecast import NEW, Outlook
from skm_infer.results.onward import Stepping, simulate_forward
from skm_infer.results.posterior import Series, pooled, statistics
from skm_infer.results.priors import ByExperiment, priors_of, with_fixed
from skm_infer.results.reported import Reported
from skm_infer.simulation.columns import measurable
from skm_infer.simulation.observe import draw_observations
from skm_infer.timetable import Counter, apart, openings

_MOST_NUMBERS = 4_000_000  # of the reported `let`s, at one time

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scenario:
    """What holds from the end of the data onwards."""

    network: Network
    reported: Reported
    stepping: Stepping
    changes: Mapping[str, float]  # --set
    paths: np.ndarray  # (runs,) which stored path each run continues
    parameters: ByExperiment  # a draw for each run
    until: float
    every: float

    def inputs(self, own: np.ndarray) -> np.ndarray:
        """(..., inputs) an experiment's, but for those that are set."""
        given = np.array([self.changes.get(name, np.nan) for name in self.network.inputs])
        return np.where(np.isnan(given), own, given)

    def grid(self, start: float) -> np.ndarray:
        """From `start` in steps of `every`, without the dust of rounding, and ending at `until`."""
        steps = np.arange(1, math.ceil((self.until - start) / self.every - 1e-9))
        inner = (float(f"{time:.14g}") for time in start + self.every * steps)
        return np.array([start, *inner, self.until])


def continued(
    scenario: Scenario, past: Series, data: Experiment, rng: np.random.Generator
) -> Outlook:
    """Each stored path goes on from its last state, with its own parameters."""
    network, parameters = scenario.network, scenario.parameters.every(data)
    last = pooled(past.states[:, :, -1])[scenario.paths]
    origin, counted = np.hsplit(last, [len(network.states)])
    for index, state in enumerate(network.states):
        origin[:, index] = scenario.changes.get(state.name, origin[:, index])
    inputs, grid = scenario.inputs(data.last_inputs), scenario.grid(float(past.path_times[-1]))
    times, design = grid[1:], (float(grid[0]), (grid[:1], inputs[:1]))
    states, firings = simulate_forward(
        network, scenario.stepping, times, *design, parameters, rng, origin
    )
    is_due = _carry_counts(network, data, times, counted, firings)
    observed = np.empty((*states.shape[:2], len(inputs)))
    for own in dict.fromkeys(map(tuple, inputs)):  # each column keeps its own last error bar
        drawn = draw_observations(network, states, parameters[:, None], times, own, firings, rng)
        np.copyto(observed, drawn, where=(inputs == own).all(axis=1))
    for column in np.flatnonzero((np.isnan(observed) & is_due).any(axis=(0, 1))):
        name = network.columns[column]
        log.warning("the distribution of '%s' is undefined on some paths, so it is NA", name)
    observed[:, ~is_due] = np.nan
    found = _statistics(scenario, parameters, times, inputs[:1], observed, states)
    return Outlook(past.name, past, times, found, states.min(axis=1), is_due)


def own_priors(network: Network) -> list[Prior]:
    """Those from which a new experiment draws parameters of its own."""
    grouped = (prior for prior in priors_of(network).values() if prior.group is not None)
    return [prior for prior in grouped if prior.given or prior.group == EXPERIMENT]


def newcomer(
    scenario: Scenario, like: Experiment, drawn: list[str], rng: np.random.Generator
) -> Outlook:
    """An experiment with another's start and inputs, and its own values of the `drawn` names."""
    network, priors = scenario.network, priors_of(scenario.network)
    values = dict(zip(priors, scenario.parameters.estimated(like).T, strict=True))
    known = {name: draws for name, draws in values.items() if name not in drawn}
    deviates = rng.standard_normal((len(scenario.paths), len(priors)))
    values = draw_jointly(list(priors.values()), known, deviates)
    parameters = with_fixed(
        network, tuple(values), np.reshape([*values.values()], deviates.T.shape).T
    )
    times, given = scenario.grid(like.start)[1:], scenario.inputs(like.inputs)
    design = like.start, (like.times, given)
    states, firings = simulate_forward(network, scenario.stepping, times, *design, parameters, rng)
    inputs = given[np.maximum(np.searchsorted(like.times, times, side="right") - 1, 0)]
    observed = draw_observations(network, states, parameters[:, None], times, inputs, firings, rng)
    is_due = measurable(network, times, like.start)
    observed[:, ~is_due] = np.nan
    found = _statistics(scenario, parameters, times, inputs, observed, states)
    return Outlook(NEW, None, times, found, states.min(axis=1), is_due)


def _statistics(
    scenario: Scenario,
    parameters: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    observed: np.ndarray,
    states: np.ndarray,
) -> dict[str, np.ndarray]:
    """Over the runs, a few times at once, since there may be hundreds of `let`s."""
    inputs = np.broadcast_to(inputs, (len(times), inputs.shape[1]))
    size, parts = states[..., 0].size * len(scenario.reported.varying_names), []
    for part in np.array_split(np.arange(len(times)), min(1 + size // _MOST_NUMBERS, len(times))):
        own = states[:, part]
        varying = scenario.reported.varying(own, parameters[:, None], times[part], inputs[part])
        parts.append(statistics(np.dstack([observed[:, part], own, varying])))
    return {key: np.concatenate([each[key] for each in parts]) for key in parts[0]}


def _carry_counts(
    network: Network,
    data: Experiment,
    times: np.ndarray,
    counted: np.ndarray,
    firings: dict[str, np.ndarray],
) -> np.ndarray:
    """Add what was (runs, counters) `counted` by the last row to the spans that began before it.

    Gives (times, columns), whether a value is due: once in each span, on from the column's last.
    """
    is_due, end = np.ones((len(times), len(network.columns)), bool), data.times[-1]
    for (x, columns), before in zip(network.counters.items(), counted.T, strict=True):
        if x.span is None:
            continue
        began_earlier = openings(times, x.span, np.array([end])) < end
        firings[x.name] = firings[x.name] + before[:, None] * began_earlier
        if x.has_own_span:
            last = Counter(x.span, columns).ends(data).max(initial=data.start)
            is_due[:, columns] &= apart(times, x.span, last, end)[:, None]
    for column in np.flatnonzero(~is_due.any(axis=0)):
        log.warning("no whole span of '%s' ends on a row of the forecast", network.columns[column])
    return is_due
