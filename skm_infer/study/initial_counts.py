"""Initial counts that the model leaves out, taken from each experiment's first row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError
from skm_infer.formats.reactions.printing import Printer
from skm_infer.formats.reactions.syntax import spell
from skm_infer.network.model import Law, Network, Species, number, symbol
from skm_infer.network.usage import parts
from skm_infer.study.defaults import fresh_name
from skm_infer.study.first_row import VALUE, Reading, read_first_row
from skm_infer.study.observables import Known


@dataclass(frozen=True)
class _Default:
    """A species' initial count, and the hidden inputs that it needs."""

    initial: sympy.Expr | Law
    assumed: str
    hidden: dict[str, list[float]]  # each one's value in each experiment


def with_initial_counts(
    network: Network, experiments: Sequence[Experiment], file: str
) -> tuple[Network, list[Experiment]]:
    """Complete the species, and blank each noisy cell that was used, lest it count twice.

    First values that differ between experiments travel as hidden inputs, such as `first(X)`.
    """
    lacking = [species for species in network.species if species.initial is None]
    if not lacking:
        return network, list(experiments)
    readings = [read_first_row(network, experiment, file) for experiment in experiments]
    defaults = {}
    for species in lacking:
        found = [reading.get(species.name) for reading in readings]
        defaults[species.name] = _default(network, species, experiments, found)
    hidden = {name: values for d in defaults.values() for name, values in d.hidden.items()}
    completed = replace(
        network,
        species=tuple(
            replace(s, initial=defaults[s.name].initial) if s.name in defaults else s
            for s in network.species
        ),
        inputs=(*network.inputs, *hidden),
        assumed=(*network.assumed, *(default.assumed for default in defaults.values())),
        warnings=(*network.warnings, *_lost_correlations(network, readings)),
    )
    firsts = np.array(list(hidden.values())).reshape(len(hidden), len(experiments)).T
    return completed, [
        _after_reading(*each) for each in zip(experiments, readings, firsts, strict=True)
    ]


def _default(
    network: Network,
    species: Species,
    experiments: Sequence[Experiment],
    found: Sequence[Reading | None],
) -> _Default:
    readings: list[Reading] = []
    for experiment, reading in zip(experiments, found, strict=True):
        if reading is None or (readings and reading.initial != readings[0].initial):
            raise _not_given(network, species, experiment, differs=reading is not None)
        readings.append(reading)
    first, name = readings[0], spell(species.name)
    stand_ins = {VALUE: (f"first({species.name})", [reading.value for reading in readings])}
    for column in network.row_inputs:  # such as the error bar of the very cell that was read
        if first.cell and any(part.has(symbol(column)) for part in parts(first.initial)):
            k, rows = network.inputs.index(column), [r.cell[0] for r in readings if r.cell]
            values = [e.inputs[row, k] for e, row in zip(experiments, rows, strict=True)]
            stand_ins[symbol(column)] = f"first({species.name}, {column})", values
    in_first = {x: number(values[0]) for x, (_, values) in stand_ins.items()}
    hidden, in_any = {}, dict(in_first)
    for x, (stem, values) in stand_ins.items():
        if len(set(values)) > 1:
            hidden[hidden_name := fresh_name(network, stem)] = values
            in_any[x] = symbol(hidden_name)

    example = _for_reading(_put_in(first.initial, in_first))
    row = "the first row" if len(readings) == 1 else "each experiment's first row"
    noise = ", allowing for its noise, and that cell is not counted again" if first.cell else ""
    statement = f"species {name} {Printer(network).value_or_distribution(example)}"
    where = f"; in '{experiments[0].name}'," if hidden else ":"
    return _Default(
        _put_in(first.initial, in_any),
        f"{name} starts from {row}{noise}{where} {statement}",
        hidden,
    )


def _put_in(initial: sympy.Expr | Law, values: Known) -> sympy.Expr | Law:
    if not isinstance(initial, Law):
        return initial.xreplace(values)
    arguments = (argument.xreplace(values) for argument in initial.arguments)
    return replace(initial, arguments=tuple(map(_evaluated, arguments)))


def _for_reading(initial: sympy.Expr | Law) -> sympy.Expr | Law:
    """With a numeric scale cut to six digits."""
    if not isinstance(initial, Law) or not initial.arguments[-1].is_number:
        return initial
    scale = number(float(f"{float(initial.arguments[-1]):.6g}"))
    return replace(initial, arguments=(*initial.arguments[:-1], scale))


def _evaluated(argument: sympy.Expr) -> sympy.Expr:
    return number(float(argument)) if argument.is_number else argument


def _after_reading(
    experiment: Experiment, readings: dict[str, Reading], firsts: np.ndarray
) -> Experiment:
    values = experiment.values.copy()
    for reading in readings.values():
        if reading.cell is not None:
            values[reading.cell] = np.nan
    inputs = np.hstack([experiment.inputs, np.tile(firsts, (len(values), 1))])
    return replace(experiment, values=values, inputs=inputs)


def _lost_correlations(network: Network, readings: Sequence[dict[str, Reading]]) -> list[str]:
    cells = (reading.cell for found in readings for reading in found.values())
    used = {network.columns[cell[1]] for cell in cells if cell}
    return [
        f"the initial counts ignore the correlation between {' and '.join(observation.columns)} "
        "in the first row; `species` lines would keep it"
        for observation in network.observations
        if len(observation.columns) > 1 and used.intersection(observation.columns)
    ]


def _not_given(
    network: Network, species: Species, experiment: Experiment, differs: bool
) -> InputError:
    row = f"the first data row (line {experiment.lines[0]})"
    if experiment.name:
        row = f"the first row of experiment '{experiment.name}' (line {experiment.lines[0]})"
    if network.is_steady:
        reason = "`start steady` needs counts from which to come to rest"
    elif experiment.times[0] > experiment.start:
        reason = f"{row} comes after the start"
    elif differs:
        reason = f"{row} does not measure it as the other experiments' do"
    elif any(np.isfinite(limits[0]) for limits in experiment.censored.values()):
        reason = f"{row} does not determine it, as a censored cell gives no value"
    elif any(species.name in dict(event.assignments) for event in network.events):
        reason = f"{row} does not show what it was before any event"
    else:
        reason = f"{row} does not determine it"
    name = spell(species.name)
    return InputError(
        f"'{species.name}' has no initial count, and {reason}",
        f"Add a line such as `species {name} = 100`, or `species {name} ~ poisson(100)` if the "
        "count is uncertain.",
        species.source,
    )
