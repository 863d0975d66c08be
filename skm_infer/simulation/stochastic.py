"""A block of runs under a stochastic dynamics."""

import numpy as np

from skm_infer import limits
from skm_infer.codegen.cache import is_cached
from skm_infer.network.switches import END_MARGIN, LEAST_SPACING
from skm_infer.simulation import failures
from skm_infer.simulation.compilation import compile_simulator
from skm_infer.simulation.draws import bind_draws
from skm_infer.simulation.engine import structures
from skm_infer.simulation.engine.driver import driver
from skm_infer.simulation.engine.structures import Lists, Stops, Tables, Work
from skm_infer.simulation.plan import Plan, rows_of
from skm_infer.simulation.randomness import path_seeds
from skm_infer.simulation.starts import first_truths, timed_events
from skm_infer.simulation.steady import starting_states
from skm_infer.simulation.traced import TracedStep


def needs_long_compile(plan: Plan) -> bool:
    """Whether the kernels that all networks share have yet to be compiled on this machine."""
    return not is_cached(driver(compile_simulator(plan.network, plan.dynamics).method))


def prepare(plan: Plan) -> None:
    """Compile whatever the plan needs, on this thread, where Ctrl-C can reach."""
    method = compile_simulator(plan.network, plan.dynamics).method
    if plan.is_traced or not driver(method).overloads:
        stochastic_runs(plan, range(0))


def stochastic_runs(
    plan: Plan, runs: range, cancelled: np.ndarray | None = None, *, noiseless: bool = False
) -> np.ndarray:
    """(runs, times, states and then counted firings). Setting `cancelled[0]` abandons them.

    If `noiseless`, steps are taken without their noise.
    """
    simulator = compile_simulator(plan.network, plan.dynamics)
    tables = simulator.tables._replace(stepping=structures.MEAN) if noiseless else simulator.tables
    states = starting_states(plan, runs, cancelled)
    constants = simulator.constants(states, rows_of(plan.parameters, runs))
    starts = np.zeros((len(runs), tables.time + 1 + constants.shape[1]))
    starts[:, : states.shape[1]] = states
    starts[:, tables.time] = plan.start
    starts[:, tables.time + 1 :] = constants
    step = TracedStep(plan, noiseless) if plan.is_traced else None
    starts = step.extended(starts, runs) if step else starts
    work = _allocate(tables, starts.shape[1], np.zeros(1, bool) if cancelled is None else cancelled)
    if any(simulator.laws):
        drawing = bind_draws(simulator.laws, work.drawn)
        work = work._replace(drawing=drawing.table)
    if step:
        bound = step.bind(work.values)
        work = work._replace(traced=bound.table, innovations=step.innovations)
    stops = _schedule(plan, step.stops if step else np.empty(0))
    out = np.empty((len(runs), len(plan.times), tables.first_input))
    seeds, held = path_seeds(plan.seed, runs), first_truths(plan, runs)
    status, row = driver(simulator.method)(tables, work, stops, starts, seeds, held, out)
    if status != structures.DONE:
        raise _failure(plan, runs[row], status, tables, work)
    return out


def _schedule(plan: Plan, switches: np.ndarray) -> Stops:
    moments, events = timed_events(plan)
    times = np.unique(np.concatenate([plan.stops, moments, switches]))
    starts = np.append(np.searchsorted(moments, times), len(moments))
    fires = Lists(starts.astype(np.uint32), events.astype(np.uint32))
    rows = np.full(len(times), -1)
    rows[np.searchsorted(times, plan.times)] = np.arange(len(plan.times))
    dt = float(plan.dt) if plan.takes_steps and plan.dt is not None else np.inf
    return Stops(times, rows, np.ascontiguousarray(plan.inputs_at(times)), fires, dt)


def _allocate(tables: Tables, slots: int, cancelled: np.ndarray) -> Work:
    formulas, events = tables.formulas, len(tables.events.persistent)
    queue = limits.MAX_CASCADE if events else 0
    meter = np.zeros(1, dtype=structures.METER)
    meter["most_steps"] = limits.MAX_RUN_STEPS
    meter["spacing"], meter["margin"] = LEAST_SPACING, END_MARGIN
    return Work(
        values=_apart(slots, float),
        random=_apart(4, np.uint64),
        event_random=_apart(4, np.uint64),
        drawn=_apart(1 + len(formulas.addresses) - formulas.bursts, float),
        drawing=np.zeros(0, np.int64),
        tree=_apart(structures.BRANCHES * tables.reactions.first_leaf + 1, float),
        moves=_apart(formulas.noises - formulas.drifts, float),
        holds=_apart(events, bool),
        queue=np.empty(queue, dtype=np.int64),
        queued_values=np.empty((queue, np.diff(tables.events.targets.starts).max(initial=0))),
        levels=_apart(formulas.assignments - formulas.switches, float),
        line=_apart(2 * (tables.time + 1), float).reshape(2, -1),
        stages=_apart(9 * (len(tables.flowing) + 1), float).reshape(9, -1),
        meter=meter,
        traced=np.zeros(0, np.int64),
        innovations=np.zeros((0, 0), np.float32),
        cancelled=cancelled,
    )


def _apart(length: int, dtype: type) -> np.ndarray:
    """Zeros that share no cache line with another thread's."""
    return np.zeros(length + 128, dtype=dtype)[64 : 64 + length]


def _failure(plan: Plan, run: int, status: int, tables: Tables, work: Work) -> BaseException:
    states = work.values[: len(plan.network.states)]
    inputs = work.values[tables.first_input : tables.time]
    scene = failures.Scene(plan, run, work.values[tables.time], states, inputs)
    if status == structures.CANCELLED:
        return InterruptedError()
    if status == structures.EXPLODED:
        return failures.explosion(scene, int(np.argmax(np.abs(states) / tables.bounds)))
    if status == structures.CASCADE:
        return failures.endless_cascade(scene, work.meter["culprit"][0])
    if status == structures.HOPELESS:
        return failures.too_many_jumps(scene, work.meter["steps"][0])
    if status == structures.BAD_ASSIGNMENT:
        return failures.bad_assignment(scene, work.meter["culprit"][0])
    return failures.not_finite(scene)
