"""Simulated paths. A run depends on the seed and its index, never on where it is made."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from skm_infer.codegen.simulation_program import counted_reactions
from skm_infer.dynamics.base import Simulator
from skm_infer.network.model import Network
from skm_infer.simulation.plan import Paths, Plan, make_plan
from skm_infer.timetable import openings

_FEWEST_BLOCKS = 64  # so that threads finish together, and progress shows
_MOST_BLOCK_VALUES = 200_000

Result = TypeVar("Result")


def simulate_paths(network: Network, times: ArrayLike, *, jobs: int = 1, **request: Any) -> Paths:
    """The states at `times`, and the observed counts of firings, each distinct time being a row.

    `request` holds the keywords of `make_plan`. Events of an instant fire before it is recorded.
    Without `dt`, the step is that of `step_size.choose_step`.
    """
    plan = make_plan(network, times, **request)
    if plan.takes_steps and plan.dt is None:
        from skm_infer.simulation.step_size import choose_step

        plan = replace(plan, dt=choose_step(plan).dt)
    values = np.concatenate(list(on_threads(partial(simulate_block, plan), plan, jobs)))
    if not np.array_equal(plan.times, times):
        values = values[:, np.searchsorted(plan.times, times)]
    return as_paths(network, values)


def simulate_block(plan: Plan, runs: range, cancelled: np.ndarray | None = None) -> np.ndarray:
    """(runs, times, states and then `Network.counters`). Setting `cancelled[0]` abandons them.

    Spans are counted back from every time, as far as the plan's start.
    """
    network = plan.network
    if all(x.span is None for x in network.counters):
        return _states_and_firings(plan, runs, cancelled)
    rows = np.append(plan.start, plan.times)
    begins = [
        rows[:-1] if x.span is None else openings(plan.times, x.span, rows).clip(plan.start)
        for x in network.counters
    ]
    times = np.unique(np.concatenate([rows, *begins]))
    values = _states_and_firings(replace(plan, times=times), runs, cancelled)
    states, fired = np.split(values, [len(network.states)], axis=-1)
    totals = dict(
        zip(counted_reactions(network), np.moveaxis(fired.cumsum(axis=1), -1, 0), strict=True)
    )
    ends = np.searchsorted(times, plan.times)
    counts = [
        totals[x.reaction][:, ends] - totals[x.reaction][:, np.searchsorted(times, since)]
        for x, since in zip(network.counters, begins, strict=True)
    ]
    return np.dstack([states[:, ends], *counts])


def _states_and_firings(plan: Plan, runs: range, cancelled: np.ndarray | None) -> np.ndarray:
    """With each counted reaction's firings since the previous time."""
    if plan.dynamics.simulator is Simulator.SOLVER:
        from skm_infer.simulation.ode import ode_runs

        return ode_runs(plan, runs)
    from skm_infer.simulation.stochastic import stochastic_runs

    return stochastic_runs(plan, runs, cancelled)


def as_paths(network: Network, values: np.ndarray) -> Paths:
    """Part what `simulate_block` gives into states and firings."""
    counters = enumerate(network.counters, len(network.states))
    return Paths(values[..., : len(network.states)], {x.name: values[..., k] for k, x in counters})


def blocks(plan: Plan) -> Iterator[range]:
    """The runs in pieces of bounded memory. They depend on the plan alone, as sums then do."""
    network = plan.network
    width = len(network.states) + len(network.definitions) + len(network.columns) + 1
    per_run = len(plan.times) * width + len(network.parameters)
    fewest = 1 if plan.dynamics.simulator is Simulator.SOLVER else _FEWEST_BLOCKS
    size = max(1, min(-(-plan.runs // fewest), _MOST_BLOCK_VALUES // per_run))
    return (range(first, min(first + size, plan.runs)) for first in range(0, plan.runs, size))


def on_threads(
    task: Callable[[range, np.ndarray | None], Result], plan: Plan, jobs: int
) -> Iterator[Result]:
    """`task(block, cancelled)` for each block, in order, working only a little way ahead.

    Even one job gets a thread of its own: compiled code is deaf to signals, so this thread stays
    free to hear Ctrl-C and raise the flag. The ODE runs in Python, and gains nothing from threads.
    """
    waiting = blocks(plan)
    if plan.dynamics.simulator is Simulator.SOLVER:
        yield from (task(block, None) for block in waiting)
        return
    from skm_infer.simulation.stochastic import prepare

    prepare(plan)
    cancelled = np.zeros(1, dtype=bool)
    pool = ThreadPoolExecutor(jobs)
    try:
        pending: deque[Future[Result]] = deque()
        while True:
            for block in islice(waiting, 2 * jobs - len(pending)):
                pending.append(pool.submit(task, block, cancelled))
            if not pending:
                return
            while not wait([pending[0]], timeout=0.2).done:
                pass  # on Windows, and when another thread takes the signal, a wait is deaf too
            yield pending.popleft().result()
    finally:
        cancelled[0] = True
        pool.shutdown(cancel_futures=True)
