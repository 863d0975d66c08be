"""A block of runs of the deterministic limit."""

import logging
import threading
import warnings
from contextlib import suppress

import numpy as np

from skm_infer.errors import InputError
from skm_infer.simulation import failures
from skm_infer.simulation.ode_run import OdeRun, StalledError
from skm_infer.simulation.ode_solver import Method
from skm_infer.simulation.plan import Plan
from skm_infer.simulation.steady import starting_states

# LSODA is quick, stiff or not. Where huge opposing rates cancel, their rounding errors rule out
# the tight tolerance. Radau is slower, but backs away from rates that are NaN.
_METHODS = (Method("LSODA", 1e-10), Method("LSODA", 1e-7), Method("Radau", 1e-7))

_SOLVER_LOCK = threading.Lock()  # before scipy 1.17, LSODA's state is global


def ode_runs(plan: Plan, runs: range) -> np.ndarray:
    """(runs, times, states and then counted firings)."""
    initial = starting_states(plan, runs)
    paths: list[np.ndarray] = []
    with _SOLVER_LOCK, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a solver's complaints are answered by its status
        for row, run in enumerate(runs):
            is_repeat = row > 0 and len(plan.parameters) == 1 and (initial[row] == initial[0]).all()
            paths.append(paths[0] if is_repeat else _solve(plan, run, initial[row]))
    return np.array(paths)


def _solve(plan: Plan, run: int, initial: np.ndarray) -> np.ndarray:
    """Amounts may be 1e-21 or 1e21, so tolerances follow each state's scale.

    That is guessed from the initial state. If a state never comes near its guess, the run is made
    again at the scale that it has shown.
    """
    sizes = np.abs(initial)
    scales = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    first = _first_to_succeed(plan, run, initial, scales)
    peaks = first.peaks[: len(initial)]
    is_faint = (peaks > 0) & (peaks < 1e-5 * scales)
    if is_faint.any():
        with suppress(InputError, StalledError):  # a state that is only rounding has no scale
            scales = np.where(is_faint, np.maximum(peaks, 1e-30 * scales), scales)
            return OdeRun(plan, run, initial, scales, first.method).follow().rows
    return first.rows


def _first_to_succeed(plan: Plan, run: int, initial: np.ndarray, scales: np.ndarray) -> OdeRun:
    for method in _METHODS:
        attempt = OdeRun(plan, run, initial, scales, method)
        try:
            attempt.follow()
        except StalledError as error:
            reason = str(error)
            continue
        if method.tolerance > _METHODS[0].tolerance:
            message = "the ODE could be solved only to a relative tolerance of %g"
            logging.getLogger(__name__).warning(message, method.tolerance)
        return attempt
    if attempt.undefined_at is not None and attempt.undefined_at.time >= attempt.time:
        raise failures.not_finite(attempt.undefined_at)
    raise failures.stalled(attempt.scene(), reason)
