"""A model's own times, set against the table's: its dates, start, events and counting spans.

An estimated start leaves the experiment's grid of times alone. That begins at the earliest start
that the prior allows, and the state stands still until the start comes, as an event at an
estimated time would. So every dynamics and filter follows it, and is smooth in it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.reactions.syntax import spell
from skm_infer.formats.tables.cells import as_text, quoted
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network import dates
from skm_infer.network.distribution_checks import as_far_as_known
from skm_infer.network.events import timing
from skm_infer.network.model import FIRST, TIME, Event, Network, number, symbol
from skm_infer.study.inputs import of_experiment, shown_time
from skm_infer.study.observables import fixed_values, linear_form, reduced, value_of
from skm_infer.timetable import Counter, Timing, occurrences, openings

_TAIL = 1e-6  # of an unbounded prior: earlier starts than this are taken as the earliest
_LONGEST_WAIT = 100  # times the table's span, from the earliest start to the first row


def with_calendar(network: Network, table: Measurements) -> Network:
    """The network with its dates on the table's scale of time."""
    if (date := dates.first_date(network)) is None:
        return network
    if table.first_date is None:
        raise InputError(
            f"the model has a date, but the times in '{table.time_label}' are numbers",
            "Write a number on that scale, or give the table dates. If it has a column of them, "
            "name that with --time-column NAME.",
            date.source,
        )
    return dates.on_calendar(network, dates.day_number(table.first_date))


def settle_starts(network: Network, table: Measurements) -> tuple[list[float], list[str]]:
    """When each experiment's grid of times begins, and what that assumes."""
    firsts = [float(series.times[0]) for series in table.series]
    if network.is_steady:
        return firsts, []
    if network.start is None:
        statement = f"start {shown_time(table, min(firsts))}"
        if len(set(firsts)) == 1:
            return firsts, [f"the initial state holds at the first row's time: {statement}"]
        own = "each experiment starts at its own first row"
        return firsts, [f"{own}; for one common time, write {statement}"]
    ranges = {first: _start_range(network, first, 0) for first in set(firsts)}
    for series, first in zip(table.series, firsts, strict=True):
        _require_early_start(network, table, series, ranges[first][1])
    if all(math.isfinite(earliest) for earliest, _ in ranges.values()):
        return [ranges[first][0] for first in firsts], []
    earliest = {first: _start_range(network, first, _TAIL)[0] for first in ranges}
    span = max(series.times[-1] for series in table.series) - min(firsts)
    if not all(first - start <= _LONGEST_WAIT * (span or 1) for first, start in earliest.items()):
        raise InputError(
            f"the start's prior reaches back over {_LONGEST_WAIT} times the length of the data",
            "Give it a prior with an earliest time, such as uniform(a, b).",
            network.start_source,
        )
    line = (
        f"a start before {shown_time(table, min(earliest.values()))}, whose prior probability is "
        f"{_TAIL:g}, counts as then; a prior with an earliest time changes that"
    )
    return [earliest[first] for first in firsts], [line]


def waiting_for_start(
    network: Network, experiments: Sequence[Experiment]
) -> tuple[Network, list[Experiment]]:
    """If the start is estimated, a network in which nothing happens before it."""
    start = _start(network)
    if not _is_estimated(network):
        return network, list(experiments)
    firsts = {float(experiment.times[0]) for experiment in experiments}
    latest = max(_start_range(network, first, 0)[1] for first in firsts)
    network, experiments, start = with_first(network, experiments, start)
    has_begun = sympy.Piecewise((1, sympy.Ge(TIME, start)), (0, True))
    waiting = replace(
        network,
        reactions=tuple(replace(r, rate=r.rate * has_begun) for r in network.reactions),
        variables=tuple(
            replace(v, drift=v.drift * has_begun, noise=v.noise * has_begun)
            for v in network.variables
        ),
        events=(
            *(not_before(network, event, start, latest) for event in network.events),
            Event((), time=start, source=network.start_source),  # which splits a step there
        ),
    )
    return waiting, experiments


def with_first(
    network: Network, experiments: Sequence[Experiment], time: sympy.Expr
) -> tuple[Network, list[Experiment], sympy.Expr]:
    """The arguments with `FIRST` settled: a number, or an input if the first rows differ."""
    firsts = {float(experiment.times[0]) for experiment in experiments}
    if len(firsts) == 1 or not time.has(FIRST):
        return network, list(experiments), time.xreplace({FIRST: number(min(firsts))})
    timed = [
        replace(e, inputs=np.c_[e.inputs, np.full(len(e.times), e.times[0])]) for e in experiments
    ]
    return replace(network, inputs=(*network.inputs, FIRST.name)), timed, time


def earliest_turn(network: Network, test: sympy.Basic) -> float:
    """The earliest time at which a test of time against parameters can turn; else -inf."""
    form = linear_form(reduced(test.lhs - test.rhs, fixed_values(network)), {TIME})
    found = form and form[0].get(TIME) and _range(network, -form[1] / form[0][TIME], 0)
    return found[0] if found else -math.inf


def idle_event_warnings(
    network: Network, table: Measurements, starts: Sequence[float]
) -> list[str]:
    """A warning of each event whose times all lie before the starts or after the last rows."""
    spans = {(start, series.times[-1]) for start, series in zip(starts, table.series, strict=True)}
    ends = (shown_time(table, end) for end in (min(starts), max(end for _, end in spans)))
    extent = " to ".join(ends)
    warnings: dict[int | None, str] = {}  # by line, since a list of times is many events
    for event in network.events:
        for low, high, repeats in _possible_times(network, event):
            if repeats is None:
                falls = any(low <= _after(end) and begin <= _after(high) for begin, end in spans)
            else:
                falls = any(len(occurrences([repeats], np.array(span))) for span in spans)
            if not falls:
                when = " and ".join(dict.fromkeys(shown_time(table, end) for end in (low, high)))
                warnings.setdefault(
                    event.source.line if event.source else None,
                    f"{event.source or 'the model'}: the event {'between' if low < high else 'at'} "
                    f"{when} never falls within the data, which run from the start, {extent}, so "
                    "it has no effect on the fit",
                )
    return list(warnings.values())


def check_spans(
    network: Network, table: Measurements, experiments: Sequence[Experiment]
) -> list[str]:
    """Refuse counting spans that overlap, and warn of one that a known start cuts short."""
    warnings = {}
    for (x, columns), data in product(network.counters.items(), experiments):
        if x.span is None or not x.has_own_span:
            continue
        ends, names = Counter(x.span, columns).ends(data), [network.columns[k] for k in columns]
        begins = openings(ends, x.span, np.unique([data.start, *data.times]))
        subject = f"{x.text(spell)} in {listed(map(quoted, names))}"
        for k in np.flatnonzero(begins[1:] < ends[:-1]):
            raise InputError(
                f"{subject} would cover some firings twice: there are values at "
                f"{shown_time(table, ends[k])} and at {shown_time(table, ends[k + 1])}, only "
                f"{ends[k + 1] - ends[k]:.6g} apart",
                "Shorten the span, or leave the rows between its ends empty. Of a rolling sum or "
                "average, keep one value in each span.",
                Source(table.file, int(data.lines[np.searchsorted(data.times, ends[k + 1])])),
            )
        if (begins < data.start).any() and not _is_estimated(network):
            warnings[x] = (
                f"{subject} reaches back before the start, so the value at "
                f"{shown_time(table, ends[0])} is compared with the firings of "
                f"{ends[0] - data.start:.6g} alone. If that is not meant, write "
                f"`start first - {data.times[0] - begins[0]:.12g}`"
            )
    return list(warnings.values())


def _is_estimated(network: Network) -> bool:
    return bool(_start(network).free_symbols - {FIRST})


def _after(time: float) -> float:
    return time + 1e-12 * abs(time) if math.isfinite(time) else time


def _possible_times(network: Network, event: Event) -> Iterator[tuple[float, float, Timing | None]]:
    """The range of an event's first time, if known, and all its times if they are fixed."""
    fixed, parts = fixed_values(network), timing(event)
    if event.condition is not None:
        test = reduced(network.inline(event.condition), fixed)
        waits = test.is_Relational and test.free_symbols == {TIME} and not event.fires_at_start
        if waits and (form := linear_form(test.lhs - test.rhs, {TIME})) and form[0].get(TIME):
            parts = (-form[1] / form[0][TIME],)
    ranges = [_range(network, reduced(network.inline(part), fixed), 0) for part in parts]
    if not ranges or ranges[0] is None:
        return
    if event.every is None:
        yield *ranges[0], None
    elif all(found and found[0] == found[1] for found in ranges):
        first, every, last = (found[0] for found in ranges if found)
        yield first, first, Timing(first, every, last, event.source)


def _range(network: Network, value: sympy.Expr, tail: float) -> tuple[float, float] | None:
    """The range of a linear function of estimated parameters. Unbounded priors lose `tail`."""
    priors = {symbol(p.name): p.prior for p in network.parameters if p.prior is not None}
    form = linear_form(value, priors)
    if form is None or not all(part.is_number for part in (*form[0].values(), form[1])):
        return None
    fixed, low, high = fixed_values(network), float(form[1]), float(form[1])

    def constant(part: sympy.Expr) -> float | None:
        return float(part) if part.is_infinite else value_of(network.inline(part), fixed)

    for x, slope in form[0].items():
        prior = as_far_as_known(priors[x], constant)
        ends = np.array(prior.bounds, float)
        if tail and not np.isfinite(ends).all():
            ends = np.where(np.isfinite(ends), ends, prior.quantile(np.array([tail, 1 - tail])))
        low, high = low + (float(slope) * ends).min(), high + (float(slope) * ends).max()
    return None if math.isnan(low) or math.isnan(high) else (float(low), float(high))


def _start(network: Network) -> sympy.Expr:
    return reduced(network.inline(sympy.S(network.start or 0)), fixed_values(network))


def _start_range(network: Network, first: float, tail: float) -> tuple[float, float]:
    if found := _range(network, reduced(_start(network), {FIRST: number(first)}), tail):
        return found
    raise InputError(
        "the earliest and the latest start cannot be worked out",
        "Make it a sum of numbers and of parameters whose priors have fixed arguments, "
        "as in: start first - lead, with param lead ~ uniform(0, 30)",
        network.start_source,
    )


def _require_early_start(
    network: Network, table: Measurements, series: Series, latest: float
) -> None:
    first = float(series.times[0])
    if latest <= first:
        return
    time = f"the first time{of_experiment(series)}, {shown_time(table, first)}"
    if _is_estimated(network):
        raise InputError(
            f"the start's prior allows times after {time}",
            "Give it a prior that ends at or before that row, such as uniform(a, b) or "
            "truncated(D, a, b).",
            network.start_source,
        )
    origin = f" Numbers count in days from {table.first_date}." if table.first_date else ""
    written = shown_time(table, first) if first % 1 == 0 else as_text(first)
    raise InputError(
        f"{time}, is before the model's start, {shown_time(table, latest)}",
        f"Write `start {written}` in the model, or delete the earlier rows.{origin}",
        table.place(series, 0),
    )


def not_before(network: Network, event: Event, start: sympy.Expr, latest: float) -> Event:
    """The event as it would be if the experiment began at `start`."""
    if event.condition is not None:
        stopped = sympy.Max(TIME, start, evaluate=False)
        condition = network.inline(event.condition).xreplace({TIME: stopped})
        if event.fires_at_start:
            condition &= sympy.Ge(TIME, start)
        return replace(event, condition=condition)
    time = reduced(network.inline(event.time), fixed_values(network))
    if (found := _range(network, time, 0)) and found[0] >= latest:
        return event
    if event.every is None:
        condition = sympy.Ge(TIME, time) & sympy.Ge(time, start)
        return replace(event, time=None, condition=condition, fires_at_start=True)
    skipped = sympy.Max(sympy.ceiling((start - time) / event.every), 0, evaluate=False)
    return replace(event, time=time + skipped * event.every)
