"""Join a network to its data: fill in what the model leaves out, and check that the two agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skm_infer.dataset import Dataset, Experiment
from skm_infer.errors import listed
from skm_infer.formats.tables.cells import quoted
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reader import Measurements, Series, collector_paused, read_table
from skm_infer.formats.tables.roles import Wanted
from skm_infer.network.checks import check
from skm_infer.network.hierarchy import EXPERIMENT
from skm_infer.network.model import Network
from skm_infer.study import defaults, steady, timeline
from skm_infer.study.concentrations import amount_warnings
from skm_infer.study.error_bars import inputs_by_row, per_value_inputs
from skm_infer.study.exact_checks import check_exact
from skm_infer.study.initial_counts import with_initial_counts
from skm_infer.study.labels import experiment_labels, label_columns
from skm_infer.study.reachability import check_reachable
from skm_infer.study.time_checks import repeat_warnings, review_running_totals, span_warnings
from skm_infer.study.value_checks import check_values

_NO_OPTIONS = TableOptions()


@dataclass(frozen=True, eq=False)
class Study:
    """A complete network, and data in the order of its columns and inputs.

    Every parameter has a value or a prior and every species an initial count. Each experiment
    carries its own start.
    """

    network: Network
    dataset: Dataset


@collector_paused()
def bind(
    network: Network, data: Any, options: TableOptions = _NO_OPTIONS, columns: Sequence[str] = ()
) -> Study:
    """`data` is a path, a mapping of arrays or a DataFrame; `columns` are NAME=EXPRESSION."""
    means = defaults.given_means(network, columns)
    by_name = {
        k: mean for k, mean in defaults.observable_by_name(network).items() if k not in means
    }
    names = (*network.columns, *means), tuple(by_name), network.inputs
    wanted = Wanted(
        *names,
        per_value_inputs(network),
        network.indices,
        label_columns(network),
        network.is_steady,
        tuple(p.name for p in network.parameters if p.group == EXPERIMENT),
    )
    table = read_table(data, wanted, options)
    by_name = {name: mean for name, mean in by_name.items() if name in table.names}

    network = timeline.with_calendar(network, table)
    network = network.noting(table.notes.assumed, table.notes.warnings)
    network = network.noting(warnings=amount_warnings(network, by_name))
    network = defaults.with_observations(defaults.with_priors(network), by_name | means, table)
    check(network)
    # Thousands of snapshots have few distinct contents, and each is checked only once.
    firsts: dict[tuple, Series] = {}
    originals = [firsts.setdefault(series.content, series) for series in table.series]
    labels = experiment_labels(network, table)
    network, distinct = _bound(network, replace(table, series=tuple(firsts.values())))
    like = dict(zip(firsts.values(), distinct, strict=True))
    experiments = tuple(map(_named, (like[each] for each in originals), table.series, labels))

    # Times are shown as numbers, which a heading such as "date" would not explain.
    label = table.time_label if table.first_date is None else "day"
    dataset = Dataset(table.file, network.columns, experiments, label, table.first_date)
    return Study(replace(network, censored=tuple(experiments[0].censored)), dataset)


def _bound(network: Network, table: Measurements) -> tuple[Network, list[Experiment]]:
    """The checked and completed network, and an experiment for each series."""
    starts, assumed = timeline.settle_starts(network, table)
    table, doubts = review_running_totals(network, table, starts)
    doubts += repeat_warnings(network, table) + span_warnings(network, table, starts)
    doubts += timeline.idle_event_warnings(network, table, starts)
    doubts += steady.check_first_rows(network, table) if network.is_steady else []
    network, inputs = inputs_by_row(network, table)
    parts = zip(table.series, starts, inputs, strict=True)
    experiments = [_experiment(network, table, *each) for each in parts]
    doubts += check_values(network, table, starts, inputs) + _thin_data(network, experiments)
    doubts += timeline.check_spans(network, table, experiments)
    network = network.noting(assumed, doubts)
    network, experiments = with_initial_counts(network, experiments, table.file)
    check_exact(network, table, experiments)
    check_reachable(network, table, experiments)
    held_back = steady.at_rest if network.is_steady else timeline.waiting_for_start
    return held_back(network, experiments)


def _named(like: Experiment, series: Series, labels: dict[str, str]) -> Experiment:
    """A copy for another series with the same content. `replace` is many times slower."""
    lines = series.lines[:, 0] if series.lines.size == 1 else series.lines.min(axis=1)
    arrays = like.times, like.values, like.inputs, lines, like.censored
    return Experiment(series.name, like.start, *arrays, like.row_inputs, labels)


def _experiment(
    network: Network, table: Measurements, series: Series, start: float, inputs: np.ndarray
) -> Experiment:
    positions = [table.names.index(column) for column in network.columns]
    values = np.ascontiguousarray(series.values[:, positions])
    censored = {(positions.index(k), sign): limits for (k, sign), limits in series.censored.items()}
    lines = series.lines.min(axis=1)
    own = tuple(map(network.inputs.index, network.row_inputs))
    return Experiment(series.name, start, series.times, values, inputs, lines, censored, own)


def _thin_data(network: Network, experiments: Sequence[Experiment]) -> list[str]:
    """Warnings that the posterior will be the prior, wholly or in part."""
    present = np.concatenate([experiment.is_present for experiment in experiments])
    later = np.concatenate([experiment.times > experiment.start for experiment in experiments])
    if not present.any():
        return ["every value in the table is missing, so the posterior is the prior"]
    if not present[later].any() and not network.is_steady:
        return ["nothing is observed after the start, so the rates keep their priors"]
    if len(present) == 1:
        return ["the table has a single row, so the posterior rests mostly on the priors"]
    empty = [name for k, name in enumerate(network.columns) if not present[:, k].any()]
    return [f"every value is missing in {listed(map(quoted, empty))}"] if empty else []
