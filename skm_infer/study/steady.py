"""`start steady`, set against the table.

Dynamics that cannot solve for the stationary law reach it by running for a while before each
experiment's first row. So whatever depends on time must stand still until that row.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError
from skm_infer.formats.tables.reader import Measurements
from skm_infer.network.events import timing
from skm_infer.network.model import FIRST, TIME, Event, Network
from skm_infer.study import timeline
from skm_infer.study.inputs import of_experiment, shown_time
from skm_infer.study.observables import empty_window, fixed_values, observables, reduced


def check_first_rows(network: Network, table: Measurements) -> list[str]:
    """Refuse firings that are counted up to a first row. Warn if one comes after a stimulus."""
    counted = (o.column for o in observables(network) if o.centre.has(*empty_window(network)))
    for column in counted:
        for series in table.series:
            is_first = series.is_present[:, table.names.index(column)]
            for row in np.flatnonzero(is_first & (series.times == series.times[0])).tolist():
                raise InputError(
                    "this counts firings, but under `start steady` counting begins at this row",
                    "Add an empty row at the time when the count began, or write NA here.",
                    table.place(series, row, column),
                )
    earliest, latest = (end(table.series, key=lambda s: s.times[0]) for end in (min, max))
    first, last = earliest.times[0], latest.times[0]
    if first == last or _still_until(network, FIRST, last, with_fixed_times=True) == network:
        return []
    return [
        f"under `start steady` each experiment is at rest at its own first row, so the row"
        f"{of_experiment(latest)} at {shown_time(table, last)} shows no effect of earlier events "
        f"or changes of rate. If all were at rest at {shown_time(table, first)}, give each an "
        "empty row at that time"
    ]


def at_rest(
    network: Network, experiments: Sequence[Experiment]
) -> tuple[Network, list[Experiment]]:
    """A network that does not change with time before each experiment's first row."""
    latest = max(float(experiment.times[0]) for experiment in experiments)
    if _still_until(network, FIRST, latest) == network:
        return network, list(experiments)
    network, experiments, first = timeline.with_first(network, experiments, FIRST)
    return _still_until(network, first, latest), experiments


def _still_until(
    network: Network, first: sympy.Expr, latest: float, with_fixed_times: bool = False
) -> Network:
    """The network with its clock stopped, and its events held back, until the time `first`.

    What cannot change before the `latest` first row is left alone, since that is faster. So are
    events at fixed times, unless `with_fixed_times`: no schedule has them before a first row.
    """
    stopped, fixed = sympy.Max(TIME, first, evaluate=False), fixed_values(network)

    def still(expression: sympy.Basic) -> sympy.Basic:
        written = network.inline(expression)
        later = (
            test
            for test in written.atoms(sympy.Rel)
            if timeline.earliest_turn(network, test) >= latest
        )
        changed = written.xreplace({TIME: stopped} | {test: test for test in later})
        return expression if changed == written else changed

    def held_back(event: Event) -> Event:
        if event.condition is not None:
            return replace(event, condition=still(event.condition))
        is_fixed = all(reduced(network.inline(part), fixed).is_number for part in timing(event))
        is_kept = is_fixed and not with_fixed_times
        return event if is_kept else timeline.not_before(network, event, first, latest)

    return replace(
        network,
        reactions=tuple(r.with_rates(still) for r in network.reactions),
        variables=tuple(
            replace(v, drift=still(v.drift), noise=still(v.noise)) for v in network.variables
        ),
        events=tuple(map(held_back, network.events)),
    )
