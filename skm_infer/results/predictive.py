"""From the samplers' outcome to a `Posterior`, with what the fit predicts for each data cell."""

from dataclasses import replace

import numpy as np

from skm_infer.inference.outcome import Outcome
from skm_infer.results.charts import spread
from skm_infer.results.families import axes_of
from skm_infer.results.measurements import measure
from skm_infer.results.one_step import with_one_step
from skm_infer.results.posterior import Posterior, Rows, Series
from skm_infer.results.priors import ByExperiment
from skm_infer.results.reported import Reported
from skm_infer.study.binding import Study

_STREAM = 1  # keeps these random numbers apart from others that the run's seed gives
_MOST_NUMBERS = 1_000_000  # a table of many replicates has far more cells than a path has points
_MOST_PATH_NUMBERS = 2_000_000  # an SBML model may have hundreds of reported `let`s
_FEWEST_PATHS = 40
_MOST_SNAPSHOTS = 1000  # whose hidden states are kept: further ones would only repeat them


def assemble_posterior(outcome: Outcome, study: Study) -> Posterior:
    """The draws with their paths and predictions. The same arguments give the same result."""
    network, experiments, rows = study.network, study.dataset.experiments, Rows.of(study.dataset)
    rng = np.random.default_rng([outcome.settings["seed"], _STREAM])
    followed, are_snapshots = list(range(len(experiments))), rows.are_snapshots
    if are_snapshots:
        followed = sorted(rng.permutation(followed)[:_MOST_SNAPSHOTS].tolist())
    chains, stored = outcome.path_parameters.shape[:2]
    width = len(outcome.state_names) + len(Reported(network).varying_names)
    points = sum(len(outcome.paths[k].times) for k in followed)
    kept = _affordable(chains, stored, _MOST_PATH_NUMBERS // max(points * width, 1))
    measured = kept[_affordable(chains, len(kept), _MOST_NUMBERS // max(rows.observed.size, 1))]
    parameters = ByExperiment(network, outcome.names, outcome.path_parameters[:, measured])

    series = []
    for data, paths in ((experiments[k], outcome.paths[k]) for k in followed):
        times, states, predicted = paths.times, paths.states[:, kept], np.zeros(0)
        if not are_snapshots:  # whose predictions come from the check
            fitted = paths.states[:, measured], parameters.every(data)
            predicted = measure(network, outcome.state_names, data, times, *fitted, rng)
        own = data.times, data.values, predicted
        series.append(Series(data.name, times, states, *own, states[..., :0], data.censored))
    posterior = Posterior(
        names=outcome.names,
        draws=outcome.draws,
        log_likelihood=outcome.log_likelihood,
        path_parameters=outcome.path_parameters[:, kept],
        state_names=outcome.state_names,
        columns=study.dataset.columns,
        rows=rows,
        series=tuple(series),
        path_draws=outcome.path_draws[kept],
        derived_names=(),
        derived=outcome.draws[..., :0],
        varying_names=(),
    )
    posterior = with_one_step(posterior, study, outcome.settings, outcome.likelihood)
    return with_reported(posterior, study)


def with_reported(posterior: Posterior, study: Study) -> Posterior:
    """The posterior with the values of the model's reported `let`s, and its families' axes."""
    network, reported = study.network, Reported(study.network)
    draws = ByExperiment(network, posterior.names, posterior.draws)
    if derived := reported.derived(draws, study.dataset):
        values = np.stack(list(derived.values()), axis=-1)
        posterior = replace(posterior, derived_names=tuple(derived), derived=values)
    if reported.varying_names:
        own = ByExperiment(network, posterior.names, posterior.path_parameters).every
        series = tuple(
            replace(each, varying=reported.along(data, each.path_times, each.states, own(data)))
            for each, data in zip(
                posterior.series, posterior.experiments_in(study.dataset), strict=True
            )
        )
        posterior = replace(posterior, varying_names=reported.varying_names, series=series)
    names = (*posterior.scalars, *posterior.state_names, *posterior.varying_names, *network.columns)
    groups = {each.name: each.group for each in network.parameters} | reported.groups
    axes = {name: (group,) for name, group in groups.items() if group is not None}
    return replace(posterior, axes={**axes_of(network, names), **axes})


def _affordable(chains: int, stored: int, most: int) -> np.ndarray:
    """Which of each chain's stored paths to take, for about `most` over all the chains."""
    return spread(stored, -(-max(most, _FEWEST_PATHS) // chains))
