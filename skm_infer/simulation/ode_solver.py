"""scipy's solvers, taken a step at a time over one smooth stretch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_ABSOLUTE_TOLERANCE = 1e-4  # times the relative one and each unknown's scale
_FEWEST_STEPS = 64  # over the whole span

_MOST_IDLE_STEPS = 200
_IDLE = 1e-14  # a step that moves time by less than this share of it

Derivative = Callable[[np.float64, np.ndarray], np.ndarray]


class Method(NamedTuple):
    """One of scipy's solvers, and its relative tolerance."""

    name: str
    tolerance: float


class Solver:
    """From `begin` to `end`, which lie within a whole run of length `span`.

    Time is counted from `begin`, as the first steps may be shorter than a late time can resolve.
    """

    def __init__(
        self,
        method: Method,
        derivatives: tuple[Derivative, Derivative],
        stretch: tuple[np.float64, np.float64],
        initial: np.ndarray,
        scales: np.ndarray,
        span: float,
    ) -> None:
        from scipy import integrate

        (slope, jacobian), (begin, end) = derivatives, stretch
        last_moment = np.nextafter(end, -np.inf)  # a switch at `end` belongs to what follows
        self._solver = getattr(integrate, method.name)(
            lambda elapsed, y: slope(min(begin + elapsed, last_moment), y),
            0.0,
            initial.copy(),
            end - begin,
            jac=lambda elapsed, y: jacobian(min(begin + elapsed, last_moment), y),
            rtol=method.tolerance,
            atol=_ABSOLUTE_TOLERANCE * method.tolerance * np.maximum(scales, 1e-280),
            max_step=span / _FEWEST_STEPS,
        )
        self._begin, self._end, self._idle_steps = begin, end, 0
        self.time, self.is_stuck = begin, False

    def step(self) -> int:
        """Take a step, or else become stuck. Returns how often the rates were evaluated."""
        solver, before = self._solver, self.time
        evaluations = solver.nfev
        try:
            solver.step()
        except ValueError:  # Radau's linear algebra has met a NaN
            solver.status = "failed"
        is_finished = solver.status == "finished"
        self.time = self._end if is_finished else min(self._begin + solver.t, self._end)
        self._idle_steps += bool(self.time - before <= _IDLE * abs(before))
        has_failed = solver.status == "failed" or not np.isfinite(solver.y).all()
        self.is_stuck = has_failed or self._idle_steps > _MOST_IDLE_STEPS
        return max(1, solver.nfev - evaluations)

    def at(self, times: Any) -> np.ndarray:
        """(unknowns, ...) at times within the last step."""
        if isinstance(times, float) and times == self.time:
            return self._solver.y.copy()
        return self._solver.dense_output()(times - self._begin)
