"""Whole runs: breakpoints, inputs, timed events and output."""

from functools import cache
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.advance import advance_by_jumps, advance_by_steps
from skm_infer.simulation.engine.events import any_changed, enqueue, settle
from skm_infer.simulation.engine.flow import flowing_burst
from skm_infer.simulation.engine.jumps import sparse_burst, unrolled_burst
from skm_infer.simulation.engine.machine import INLINED, INNER, OPTIONS
from skm_infer.simulation.engine.structures import DONE, Stops, Tables, Work

# Each method's burst, and the number of its steps that take a second or two.
_BURSTS = {
    "unrolled": (unrolled_burst, 2e8),
    "sparse": (sparse_burst, 5e7),
    "flowing": (flowing_burst, 3e6),
}
_FIRST_REVIEW = 1e6
_FEWEST_INTEGRATOR_STEPS = 64


@compiled(**INNER)
def _reset(tables: Tables, work: Work, schedule: Stops) -> None:
    for event in range(len(work.holds)):
        work.holds[event] = not tables.events.fires_at_start[event]
    for k in range(work.stages.shape[1]):
        work.stages[-1, k] = 0.0
    meter, start, until = work.meter[0], schedule.times[0], schedule.times[-1]
    meter.steps, meter.review, meter.reviewed_at, meter.doubling = 0.0, _FIRST_REVIEW, start, 0.0
    meter.until, meter.longest = until, (until - start) / _FEWEST_INTEGRATOR_STEPS
    meter.culprit = -1


@compiled(**INLINED)
def _fire_events(tables: Tables, work: Work, event_times: np.ndarray) -> int:
    length = np.int64(0)
    for event, time in enumerate(event_times):
        if time == work.values[tables.time]:
            length = enqueue(tables, work, event, length)
    return settle(tables, work, length) if length or any_changed(tables, work) else DONE


@compiled(**INLINED)
def _record(tables: Tables, work: Work, row: np.ndarray) -> None:
    for slot in range(tables.first_input):
        row[slot] = work.values[slot]
    for counter in range(len(tables.bounds), tables.first_input):
        work.values[counter] = 0.0


@cache
def driver(method: str) -> Any:
    """`run(tables, work, schedule, starts, seeds, event_times, out) -> (status, run)`.

    `method` is "steps", or the burst of the jump process. By run, `starts` holds the vector of
    values, `seeds` the generator's state, and `out` (rows, states and counters).
    """
    advance = advance_by_steps if method == "steps" else advance_by_jumps(*_BURSTS[method])

    @compiled(**INNER)
    def follow(
        tables: Tables, work: Work, schedule: Stops, event_times: np.ndarray, out: np.ndarray
    ) -> int:
        values, stop = work.values, 0
        while True:
            now, row = values[tables.time], -1
            if now == schedule.times[stop]:
                for k in range(schedule.inputs.shape[1]):
                    values[tables.first_input + k] = schedule.inputs[stop, k]
                row, stop = schedule.rows[stop], stop + 1
            status = _fire_events(tables, work, event_times)
            if row >= 0:
                _record(tables, work, out[row])
            if status != DONE or stop == len(schedule.times):
                return status
            end = schedule.times[stop]
            for time in event_times:
                if now < time < end:
                    end = time
            status = advance(tables, work, end, schedule.dt)
            if status != DONE:
                return status

    @compiled(**OPTIONS)
    def run_all(
        tables: Tables,
        work: Work,
        schedule: Stops,
        starts: np.ndarray,
        seeds: np.ndarray,
        event_times: np.ndarray,
        out: np.ndarray,
    ) -> tuple[int, int]:
        for run in range(len(out)):
            for slot in range(len(work.values)):
                work.values[slot] = starts[run, slot]
            for word in range(4):
                work.random[word] = seeds[run, word]
            _reset(tables, work, schedule)
            status = follow(tables, work, schedule, event_times[run], out[run])
            if status != DONE:
                return status, run
        return DONE, len(out)

    return run_all
