"""One solution of the reaction rate equations, with its events.

The solver never meets a jump in time: each is foreseen, the solver sees no time beyond the last
float before it, and starts afresh there. Switches on the state are watched step by step, and
located on the solver's interpolant.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skm_infer import limits
from skm_infer.network.switches import LEAST_SPACING
from skm_infer.simulation import failures
from skm_infer.simulation.ode_solver import Method, Solver
from skm_infer.simulation.ode_system import ode_system
from skm_infer.simulation.plan import Plan, rows_of
from skm_infer.simulation.starts import first_truths, timed_events

# After a kink, LSODA may keep to a tiny step for ever. A fresh start costs little and cures it.
_STEPS_BETWEEN_RESTARTS = 2_000
# A state that hovers about a rate's threshold would stop the solver without end. After so many
# stops, the rates' switches are left to its error control.
_MOST_STOPS_FOR_RATES = 500
_SLIVER = 1_000  # times the least spacing of switches

_REVIEW_EVERY = 20_000  # evaluations of the rates
_COST_OF_A_RESTART = 50  # in evaluations


class StalledError(Exception):
    """The solver can get no further. The argument says why."""


class OdeRun:
    """After `follow`, `rows` holds the output and `peaks` each unknown's largest size."""

    def __init__(
        self, plan: Plan, run: int, initial: np.ndarray, scales: np.ndarray, method: Method
    ) -> None:
        self.plan, self.run, self.method = plan, run, method
        self.system = ode_system(plan.network)
        self.parameters = rows_of(plan.parameters, range(run, run + 1))[0]
        self.event_times, self.timed = timed_events(plan)
        self.span = plan.times[-1] - plan.start
        self.states, counters = len(initial), self.system.changes.shape[0] - len(initial)
        self.scales = np.append(scales, np.full(counters, scales.min(initial=1.0)))
        self.time, self.y = np.float64(plan.start), np.append(initial, np.zeros(counters))
        self.inputs = plan.input_values[0]
        self.holds = first_truths(plan, range(run, run + 1))[0].tolist()
        self.rows, self.filled = np.empty((len(plan.times), len(self.y))), 0
        self.peaks = np.abs(self.y)
        self.undefined_at: failures.Scene | None = None  # the last point tried with a NaN rate
        self.stops, self.effort, self.reviewed_at = 0, 0, self.time

    def follow(self) -> Self:
        """Solve from the start to the last time."""
        until = self.plan.times[-1]
        stops = np.unique([*self.plan.input_times, *self.event_times, until])
        while True:
            self.inputs = self.plan.inputs_at(self.time)
            self._settle()
            self._record(np.nextafter(self.time, np.inf), lambda _: self.y[:, None])
            if self.time == until:
                break
            self._advance(stops[np.searchsorted(stops, self.time, side="right")])
        totals = self.rows[:, self.states :]
        totals[:] = np.diff(totals, axis=0, prepend=0.0)
        return self

    def scene(self) -> failures.Scene:
        """Where the run now is."""
        return failures.Scene(self.plan, self.run, self.time, self.y[: self.states], self.inputs)

    def _record(self, before: float, interpolate: Callable[[np.ndarray], np.ndarray]) -> None:
        if self.filled < len(self.rows) and self.plan.times[self.filled] < before:
            due = slice(self.filled, int(np.searchsorted(self.plan.times, before)))
            self.rows[due] = interpolate(self.plan.times[due]).T
            self.filled = due.stop

    def _now(self, function: Callable[..., tuple]) -> tuple:
        return function(self.y, self.parameters, self.time, self.inputs)

    def _settle(self) -> None:
        """Fire the events of this instant and all that they set off, first written first."""
        system, events = self.system, self.system.events
        due = self.timed[self.event_times == self.time].tolist()
        queue = [(k, self._now(system.assignments[k])) for k in due]
        for _ in range(limits.MAX_CASCADE + 1):
            for k, holds in enumerate(self._now(system.conditions)):
                if holds and not self.holds[k]:
                    queue.append((k, self._now(system.assignments[k])))
                elif self.holds[k] and not holds and not events[k].persistent:
                    queue = [entry for entry in queue if entry[0] != k]
                self.holds[k] = bool(holds)
            if not queue:
                return
            event, values = queue.pop(min(range(len(queue)), key=lambda place: queue[place][0]))
            if not events[event].uses_trigger_values:
                values = self._now(system.assignments[event])
            self.y[system.targets[event]] = values
            if not np.isfinite(self.y).all():
                raise failures.bad_assignment(self.scene(), event)
        raise failures.endless_cascade(self.scene(), event)

    def _advance(self, end: np.float64) -> None:
        """Move towards `end`, and not past any switch."""
        self._spend(_COST_OF_A_RESTART)
        system, begin, origin = self.system, self.time, self.y[: self.states].copy()
        if system.clock_switches is None:
            self._integrate(end)
            return
        speeds = system.clock_rates(origin, self.parameters, begin, self.inputs)

        def foresee(times: np.ndarray) -> np.ndarray:
            return origin[:, None] + speeds[:, None] * (times - begin)

        switch = self._first_switch(system.clock_switches, foresee, end, samples=256)
        self._integrate(end if switch is None else switch)
        # Clocks read as foreseen, so that the switch is sure to have jumped.
        self.y[system.clocks] = foresee(np.array([self.time]))[system.clocks, 0]

    def _integrate(self, end: np.float64) -> None:
        """Move towards `end`, and not past a switch on the state. Until then, rates are smooth."""
        if len(self.y) == 0 or end - self.time <= 2 * self._spacing():
            self._move(end, self._tangent(self.time + (end - self.time) / 2))
            return
        self._tangent(self.time)  # a rate that is undefined here is no fault of the solver's
        is_patient = self.stops < _MOST_STOPS_FOR_RATES
        watched = self.system.state_switches if is_patient else self.system.trigger_switches
        derivatives = self._slope, self._jacobian
        solver = Solver(self.method, derivatives, (self.time, end), self.y, self.scales, self.span)
        for _ in range(_STEPS_BETWEEN_RESTARTS):
            self._spend(solver.step())
            if solver.is_stuck:
                self._cross_threshold(end)
                return
            switch = None
            if watched is not None:
                switch = self._first_switch(watched, solver.at, solver.time, samples=8)
            self._move(solver.time if switch is None else switch, solver.at)
            if switch is not None or self.time == end:
                self.stops += switch is not None
                return

    def _move(self, time: np.float64, states_at: Callable[[Any], np.ndarray]) -> None:
        self._record(time, states_at)
        self.time, self.y = time, states_at(time)
        np.maximum(self.peaks, np.abs(self.y), out=self.peaks)
        if self.peaks.max(initial=0.0) > limits.MAX_MAGNITUDE:
            raise failures.explosion(self.scene(), int(np.argmax(self.peaks[: self.states])))

    def _tangent(self, time: np.float64) -> Callable[[Any], np.ndarray]:
        """The straight line from the present state, at the rates of `time`."""
        begin, origin, slope = self.time, self.y, self._slope(time, self.y)
        if not np.isfinite(slope).all():
            raise failures.not_finite(self.scene())
        return lambda times: (origin + np.multiply.outer(times - begin, slope)).T

    def _cross_threshold(self, end: np.float64) -> None:
        """No step over a large jump in a rate meets the tolerance, so cross the last sliver."""
        tangent, switch = self._tangent(self.time), None
        if self.system.state_switches is not None:
            reach = min(self.time + _SLIVER * self._spacing(), end)
            switch = self._first_switch(self.system.state_switches, tangent, reach, samples=256)
        if switch is None:
            raise StalledError("no step is short enough to be accurate")
        self._move(switch, tangent)

    def _spend(self, evaluations: int) -> None:
        self.effort += evaluations
        if self.effort >= _REVIEW_EVERY:
            gained, left = self.time - self.reviewed_at, self.plan.times[-1] - self.time
            is_gathering_pace = gained > (self.reviewed_at - self.plan.start) / 2
            if self.effort * left > limits.MAX_ODE_EVALUATIONS * gained and not is_gathering_pace:
                raise StalledError(f"it would need over {limits.MAX_ODE_EVALUATIONS:.0e} steps")
            self.effort, self.reviewed_at = 0, self.time

    def _slope(self, time: np.float64, y: np.ndarray) -> np.ndarray:
        rates = np.array(self.system.rates(y, self.parameters, time, self.inputs), dtype=float)
        if np.isnan(rates.sum()):
            # An amount that tends to 0 may dip under it by a rounding error, where it has no root.
            y = np.where((y < 0) & (y > -1e-6 * np.maximum(self.peaks, self.scales)), 0.0, y)
            rates = np.array(self.system.rates(y, self.parameters, time, self.inputs), dtype=float)
            if np.isnan(rates.sum()) and np.isfinite(y).all():
                self.undefined_at = replace(self.scene(), time=time, states=y[: self.states])
        return self.system.changes @ rates

    def _jacobian(self, time: np.float64, y: np.ndarray) -> np.ndarray:
        """By forward differences, all in one call of the generated function."""
        nudges = 1e-8 * np.maximum(np.abs(y), 1e-6 * self.scales)
        points = np.column_stack([y, y[:, None] + np.diag(nudges)])
        rates = np.empty((self.system.changes.shape[1], len(y) + 1))
        for j, rate in enumerate(self.system.rates(points, self.parameters, time, self.inputs)):
            rates[j] = rate
        slopes = (rates[:, 1:] - rates[:, :1]) / nudges
        # Elimination would leak rounding errors into what is exactly 0, and an absent species
        # that makes itself would grow from them. Without its column it is left out of that.
        slopes[:, (y == 0) & (self.system.changes @ rates[:, 0] == 0)] = 0.0
        return self.system.changes @ np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def _spacing(self) -> float:
        return LEAST_SPACING * max(abs(self.time), 1e-6 * self.span)

    def _first_switch(
        self, switches: Callable, states_at: Callable, end: float, samples: int
    ) -> np.float64 | None:
        """The first float, up to `end`, at which a switch differs from what it is now."""
        level = switches(self.y[: self.states], self.parameters, self.time, self.inputs)
        low, high, found = min(self.time + self._spacing(), end), end, None
        while True:
            times = np.linspace(low, high, samples + 1)
            states = states_at(times)[: self.states].T
            levels = switches(states, self.parameters, times, self.inputs)
            differs = ((levels != level) & ~(np.isnan(levels) & np.isnan(level))).any(axis=1)
            if not differs.any():
                return found
            k = int(np.argmax(differs))
            low, high, found, samples = times[max(k - 1, 0)], times[k], times[k], 256
            if high - low <= max(np.spacing(abs(low)), 1e-30 * self.span):
                return found
