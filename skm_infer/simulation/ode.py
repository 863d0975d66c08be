"""The deterministic limit, with its events.

The solver never meets a jump in time: each is foreseen, the solver stops on the last float before
it, and starts afresh on the first float after. Conditions on the state are watched step by step
and located, to the float, on the solver's interpolant.
"""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from skm_infer import limits
from skm_infer.errors import InputError
from skm_infer.simulation import failures
from skm_infer.simulation.ode_system import ode_system
from skm_infer.simulation.plan import Plan, rows_of
from skm_infer.simulation.starts import event_times, initial_states

_RELATIVE_TOLERANCE = 1e-10
_ABSOLUTE_TOLERANCE = 1e-14  # as a share of each state's scale
_FEWEST_STEPS = 64
_REVIEW_EVERY = 100_000  # evaluations of the rates
_COST_OF_A_RESTART = 50  # in evaluations

_SOLVER_LOCK = threading.Lock()  # before scipy 1.17, LSODA's state is global


class _StalledError(Exception):
    """The solver can get no further. The argument says why."""


def ode_runs(plan: Plan, runs: range) -> np.ndarray:
    """(runs, times, states and then counted firings)."""
    initial, timed = initial_states(plan, runs), event_times(plan, runs)
    paths: list[np.ndarray] = []
    with _SOLVER_LOCK, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a solver's complaints are answered by its status
        for row, run in enumerate(runs):
            is_repeat = row > 0 and len(plan.parameters) == 1 and (initial[row] == initial[0]).all()
            paths.append(paths[0] if is_repeat else _solve(plan, run, initial[row], timed[row]))
    return np.array(paths)


def _solve(plan: Plan, run: int, initial: np.ndarray, timed: np.ndarray) -> np.ndarray:
    """Amounts may be 1e-21 or 1e21, so tolerances follow each state's scale.

    That is guessed from the initial state. If a state never comes near its guess, the run is made
    again at the scale that it has shown.
    """
    sizes = np.abs(initial)
    scales = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    first = _first_to_succeed(plan, run, initial, timed, scales)
    peaks = first.peaks[: len(initial)]
    is_faint = (peaks > 0) & (peaks < 1e-5 * scales)
    if is_faint.any():
        with suppress(InputError, _StalledError):  # a state that is only rounding has no scale
            scales = np.where(is_faint, np.maximum(peaks, 1e-30 * scales), scales)
            return _Run(plan, run, initial, timed, scales, "LSODA").follow().rows
    return first.rows


def _first_to_succeed(
    plan: Plan, run: int, initial: np.ndarray, timed: np.ndarray, scales: np.ndarray
) -> "_Run":
    """LSODA is quick, stiff or not; Radau is slower, but backs away from rates that are NaN."""
    with suppress(_StalledError):
        return _Run(plan, run, initial, timed, scales, "LSODA").follow()
    second = _Run(plan, run, initial, timed, scales, "Radau")
    try:
        return second.follow()
    except _StalledError as reason:
        raise failures.stalled(second.scene(), str(reason)) from None


class _Run:
    def __init__(
        self,
        plan: Plan,
        run: int,
        initial: np.ndarray,
        timed: np.ndarray,
        scales: np.ndarray,
        method: str,
    ) -> None:
        self.plan, self.run, self.timed, self.method = plan, run, timed, method
        self.system = ode_system(plan.network)
        self.parameters = rows_of(plan.parameters, range(run, run + 1))[0]
        self.states, counters = len(initial), self.system.changes.shape[0] - len(initial)
        self.time, self.y = np.float64(plan.start), np.append(initial, np.zeros(counters))
        self.inputs = plan.input_values[0]
        self.scales = np.append(scales, np.full(counters, scales.min(initial=1.0)))
        self.peaks = np.abs(self.y)
        self.holds = [not event.fires_at_start for event in plan.network.events]
        self.rows, self.filled = np.empty((len(plan.times), len(self.y))), 0
        self.effort, self.reviewed_at = 0, self.time

    def scene(self) -> failures.Scene:
        return failures.Scene(self.plan, self.run, self.time, self.y[: self.states], self.inputs)

    def follow(self) -> "_Run":
        until = self.plan.times[-1]
        stops = np.unique([*self.plan.input_times, *self.timed, until])
        while True:
            self.inputs = self.plan.inputs_at(self.time)
            self.settle()
            self.record(np.nextafter(self.time, np.inf), lambda _: self.y[:, None])
            if self.time == until:
                break
            self.advance(stops[np.searchsorted(stops, self.time, side="right")])
        totals = self.rows[:, self.states :]
        totals[:] = np.diff(totals, axis=0, prepend=0.0)
        return self

    def record(self, before: float, interpolate: Callable[[np.ndarray], np.ndarray]) -> None:
        if self.filled < len(self.rows) and self.plan.times[self.filled] < before:
            due = slice(self.filled, int(np.searchsorted(self.plan.times, before)))
            self.rows[due] = interpolate(self.plan.times[due]).T
            self.filled = due.stop

    def call(self, function: Callable[..., tuple]) -> tuple:
        return function(self.y, self.parameters, self.time, self.inputs)

    def settle(self) -> None:
        """Fire the events of this instant and all that they set off, first written first."""
        system, events = self.system, self.plan.network.events
        queue = [
            (k, self.call(system.assignments[k])) for k in np.where(self.timed == self.time)[0]
        ]
        for _ in range(limits.MAX_CASCADE + 1):
            for k, holds in enumerate(self.call(system.conditions)):
                if holds and not self.holds[k]:
                    queue.append((k, self.call(system.assignments[k])))
                elif self.holds[k] and not holds and not events[k].persistent:
                    queue = [entry for entry in queue if entry[0] != k]
                self.holds[k] = bool(holds)
            if not queue:
                return
            event, values = queue.pop(min(range(len(queue)), key=lambda place: queue[place][0]))
            if not events[event].uses_trigger_values:
                values = self.call(system.assignments[event])
            self.y[system.targets[event]] = values
            if not np.isfinite(self.y).all():
                raise failures.bad_assignment(self.scene(), event)
        raise failures.endless_cascade(self.scene(), event)

    def advance(self, end: np.float64) -> None:
        """Move to `end`, or to the first switch before it."""
        self.spend(_COST_OF_A_RESTART)
        system, begin, origin = self.system, self.time, self.y[: self.states].copy()
        if system.clock_switches is None:
            self.integrate(end)
            return
        speeds = system.clock_rates(origin, self.parameters, begin, self.inputs)

        def foresee(times: np.ndarray) -> np.ndarray:
            return origin[:, None] + speeds[:, None] * (times - begin)

        switch = self.first_switch(system.clock_switches, foresee, end, samples=256)
        end = end if switch is None else switch
        self.integrate(end)
        if self.time == end:  # clocks read as foreseen, so that the switch is sure to have jumped
            self.y[system.clocks] = foresee(np.array([end]))[system.clocks, 0]

    def integrate(self, end: np.float64) -> None:
        """Move to `end`, or to the first switch on the state. Rates are smooth until `end`."""
        slope = self.slope(self.time, self.y)
        if not np.isfinite(slope).all():
            raise failures.not_finite(self.scene())
        if len(self.y) == 0 or end - self.time < 1e-13 * max(abs(self.time), abs(end), 1e-200):
            self.record(end, lambda _: self.y[:, None])
            self.time, self.y = end, self.y + slope * (end - self.time)
            return
        solver, watched = self.solver(end), self.system.state_switches
        while solver.status == "running":
            self.step(solver)
            switch = None
            if watched is not None:
                switch = self.first_switch(watched, solver.dense_output(), solver.t, samples=8)
            self.record(switch or solver.t, lambda times: solver.dense_output()(times))
            self.time = np.float64(solver.t if switch is None else switch)
            self.y = solver.y.copy() if self.time == solver.t else solver.dense_output()(switch)
            np.maximum(self.peaks, np.abs(self.y), out=self.peaks)
            if self.peaks.max() > limits.MAX_MAGNITUDE * max(1.0, self.scales.max()):
                raise failures.explosion(self.scene(), int(np.argmax(self.peaks[: self.states])))
            if switch is not None:
                return

    def solver(self, end: np.float64) -> Any:
        from scipy import integrate

        last_moment = np.nextafter(end, -np.inf)  # a switch at `end` belongs to what follows
        return getattr(integrate, self.method)(
            lambda t, y: self.slope(min(np.float64(t), last_moment), y),
            self.time,
            self.y.copy(),
            end,
            jac=lambda t, y: self.jacobian(min(np.float64(t), last_moment), y),
            rtol=_RELATIVE_TOLERANCE,
            atol=_ABSOLUTE_TOLERANCE * np.maximum(self.scales, 1e-280),
            max_step=(self.plan.times[-1] - self.plan.start) / _FEWEST_STEPS,
        )

    def step(self, solver: Any) -> None:
        evaluations = solver.nfev
        try:
            solver.step()
        except ValueError:  # Radau's linear algebra has met a NaN
            raise _StalledError("a rate is undefined") from None
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise _StalledError("no step is short enough to be accurate")
        self.spend(max(1, solver.nfev - evaluations))

    def spend(self, evaluations: int) -> None:
        self.effort += evaluations
        if self.effort >= _REVIEW_EVERY:
            gained, left = self.time - self.reviewed_at, self.plan.times[-1] - self.time
            if self.effort * left > limits.MAX_ODE_EVALUATIONS * gained:
                reason = f"it would need over {limits.MAX_ODE_EVALUATIONS:.0e} evaluations"
                raise failures.stalled(self.scene(), reason)
            self.effort, self.reviewed_at = 0, self.time

    def slope(self, time: np.float64, y: np.ndarray) -> np.ndarray:
        rates = np.array(self.system.rates(y, self.parameters, time, self.inputs), dtype=float)
        if np.isnan(rates.sum()):
            # An amount that tends to 0 may dip under it by a rounding error, where it has no root.
            y = np.where((y < 0) & (y > -1e-6 * np.maximum(self.peaks, self.scales)), 0.0, y)
            rates = np.array(self.system.rates(y, self.parameters, time, self.inputs), dtype=float)
        return self.system.changes @ rates

    def jacobian(self, time: np.float64, y: np.ndarray) -> np.ndarray:
        """By forward differences, all in one call of the generated function."""
        nudges = 1e-8 * np.maximum(np.abs(y), 1e-6 * self.scales)
        points = np.column_stack([y, y[:, None] + np.diag(nudges)])
        rates = np.empty((self.system.changes.shape[1], len(y) + 1))
        for j, rate in enumerate(self.system.rates(points, self.parameters, time, self.inputs)):
            rates[j] = rate
        slopes = (rates[:, 1:] - rates[:, :1]) / nudges
        return self.system.changes @ np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def first_switch(
        self, switches: Callable, states_at: Callable, end: float, samples: int
    ) -> np.float64 | None:
        """The first float after now, up to `end`, at which a switch differs from what it is now."""
        level = switches(self.y[: self.states], self.parameters, self.time, self.inputs)
        low, high, found = self.time, end, None
        for _ in range(12):
            times = np.linspace(low, high, samples + 1)[1:]
            times = times[times > low]
            levels = switches(
                states_at(times)[: self.states].T, self.parameters, times, self.inputs
            )
            differs = ((levels != level) & ~(np.isnan(levels) & np.isnan(level))).any(axis=1)
            if not differs.any():
                break
            k, samples = int(np.argmax(differs)), 256
            low, high = times[k - 1] if k else low, times[k]
            found = high
            if np.nextafter(low, np.inf) >= high:
                break
        return found
