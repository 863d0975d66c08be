"""Whole runs: breakpoints, inputs, timed events and output."""

from functools import cache
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.advance import advance_by_jumps, advance_by_steps
from skm_infer.simulation.engine.events import any_changed, enqueue, settle
from skm_infer.simulation.engine.flow import flowing_burst
from skm_infer.simulation.engine.jumps import sparse_burst, unrolled_burst
from skm_infer.simulation.engine.structures import DONE, Stops, Tables, Work

# Each method's burst, the number of its steps that take a second or two, and whether it integrates.
_BURSTS = {
    "unrolled": (unrolled_burst, 2e8, False),
    "sparse": (sparse_burst, 5e7, False),
    "flowing": (flowing_burst, 3e6, True),
}
_FIRST_REVIEW = 1e6
_ODD = np.uint64(0x9E3779B97F4A7C15)  # a multiplier that turns one seed into an unrelated one
_FEWEST_INTEGRATOR_STEPS = 64


@compiled()
def _reset(work: Work, schedule: Stops, held: np.ndarray) -> None:
    for event in range(len(work.holds)):
        work.holds[event] = held[event]
    for k in range(work.stages.shape[1]):
        work.stages[-1, k] = 0.0
    meter, start, until = work.meter[0], schedule.times[0], schedule.times[-1]
    meter.steps, meter.review, meter.reviewed_at, meter.doubling = 0.0, _FIRST_REVIEW, start, 0.0
    meter.until, meter.longest = until, (until - start) / _FEWEST_INTEGRATOR_STEPS
    meter.culprit, meter.queued = -1, 0


@compiled(forceinline=True)
def _record(tables: Tables, work: Work, row: np.ndarray) -> None:
    for slot in range(tables.first_input):
        row[slot] = work.values[slot]
    for counter in range(len(tables.bounds), tables.first_input):
        work.values[counter] = 0.0


@cache
def driver(method: str) -> Any:
    """`run(tables, work, schedule, starts, seeds, held, out) -> (status, run)`.

    `method` is "steps", or the burst of the jump process. By run, `starts` holds the vector of
    values, `seeds` the generator's state, `held` the conditions before the start, and `out`
    (rows, states and counters).
    """
    advance = advance_by_steps if method == "steps" else advance_by_jumps(*_BURSTS[method])

    @compiled()
    def follow(tables: Tables, work: Work, schedule: Stops, out: np.ndarray) -> int:
        for stop, time in enumerate(schedule.times):
            status = advance(tables, work, time, schedule.dt) if stop > 0 else DONE
            if status != DONE:
                return status
            for k in range(schedule.inputs.shape[1]):
                work.values[tables.first_input + k] = schedule.inputs[stop, k]
            for k in range(schedule.fires.starts[stop], schedule.fires.starts[stop + 1]):
                enqueue(tables, work, np.int64(schedule.fires.items[k]))
            status = settle(tables, work) if any_changed(tables, work) else DONE
            if status != DONE:
                return status
            if schedule.rows[stop] >= 0:
                _record(tables, work, out[schedule.rows[stop]])
        return DONE

    @compiled()
    def run_all(
        tables: Tables,
        work: Work,
        schedule: Stops,
        starts: np.ndarray,
        seeds: np.ndarray,
        held: np.ndarray,
        out: np.ndarray,
    ) -> tuple[int, int]:
        for run in range(len(out)):
            for slot in range(len(work.values)):
                work.values[slot] = starts[run, slot]
            for word in range(4):
                work.random[word] = seeds[run, word]
                work.event_random[word] = seeds[run, word] * _ODD
            _reset(work, schedule, held[run])
            status = follow(tables, work, schedule, out[run])
            if status != DONE:
                return status, run
        return DONE, len(out)

    return run_all
