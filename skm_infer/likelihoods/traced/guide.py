"""The guided filter's backward pass, and the smoothing of its reference path.

Each step is linearised about the reference path, and an information filter runs from the
last observation to the first: backward filtering, for forward guiding.
"""

from functools import reduce

from skm_infer.codegen.compiled import Slot, Total
from skm_infer.codegen.frame import Frame, Node, Step, Vector, difference, total
from skm_infer.dynamics import events, initial, triggers
from skm_infer.dynamics.base import Dynamics
from skm_infer.dynamics.gaussian import Quadratic, TwistedGaussian
from skm_infer.dynamics.linear_step import LinearStep
from skm_infer.likelihoods.traced import linearised, widths
from skm_infer.likelihoods.traced.lookahead import guide_about, guide_row, load_guide, load_widening
from skm_infer.tracing.matrices import Matrix, Rows
from skm_infer.tracing.program import Cells
from skm_infer.tracing.values import Number, is_finite, maximum, minimum, negate, where

SMALLEST_REFERENCE = 1e-6  # a species' count on the reference path; slopes at 0 may not exist
_DIVERGED = 1e30  # unstable steps pass this; products of larger numbers would overflow
_DAMPING = 0.7  # the share of the way that a sweep moves the reference
_FEW = 3  # molecules, beside which a change in a smaller count is judged

# A guide that is too sure of itself gives heavy-tailed weights. Where the reference path has no
# molecules a particle may still have one, and jumps have longer tails than a Gaussian.
_SMALLEST_NOISY_COUNT = 0.25
_SMALLEST_DIFFUSING = 0.05  # a diffusion leaves 0 slowly, and must be steered to do so in time
_JUMP_ALLOWANCE = 1.2

# A step that takes away more molecules than there are stops at the boundary, where its
# linearisation swings past it. If that is so for a share of the steps, the guide is no use.
_MOST_OVERSHOOTING = 0.2


def may_overshoot(dynamics: Dynamics) -> bool:
    """Whether `Total.GUIDE_FAILS` can be positive."""
    return dynamics.is_discrete and not dynamics.linearised.is_stable


def fill_guide(frame: Frame, dynamics: Dynamics, widens: bool) -> None:
    """Fill `Slot.GUIDE` for as many nodes as the argument says."""
    algebra, overshoots = frame.algebra, frame.program.cell(0, varying=False)
    frame.has_floors, frame.widens = dynamics.linearised.has_floors, widens

    def linearise(x: Vector, step: Step) -> LinearStep:
        least = _SMALLEST_NOISY_COUNT if dynamics.is_discrete else _SMALLEST_DIFFUSING
        return dynamics.linearised(frame, x, step, least)

    def before(move: LinearStep, slopes: Rows | Matrix, point: Number, early: bool) -> Quadratic:
        allowance = _JUMP_ALLOWANCE if dynamics.is_discrete else 1
        shocks = [(way, variance * allowance) for way, variance in move.shocks()]
        psi = guide_about(frame, point, move.mean, early).averaged(algebra, shocks)
        return psi.pulled_back(algebra, slopes)

    def first_part(x: Vector, step: Step) -> LinearStep:
        """Store the guide for the end of the step's first part, and linearise that part."""
        point, end = step.point, step.ends.time
        part = step.between(step.begins.time, triggers.next_switch(frame, x, step))
        move = linearise(x, part)
        due = events.Due.after(frame, part, move.mean)
        _store(frame, point, load_guide(frame, point), early=True)
        # The reference is past the events, so a distance from it says nothing of the noise before.
        is_apart = due.is_any & negate(step.is_last & (part.ends.time >= end))
        widening = [where(is_apart, 0, entry) for entry in load_widening(frame, point)]
        _store_widening(frame, point, widening, early=True)
        with frame.program.when((part.ends.time < end) | (due.is_any & negate(step.is_last))):
            rest = linearise(due.state(), step.between(part.ends.time, end))
            psi = _before_events(frame, before(rest, rest.slopes(), point, False), due)
            offset = difference(frame.reference(point), move.mean)
            _store(frame, point, psi.moved(algebra, offset), early=True)
        return move

    for index in frame.program.loop(frame.argument - 1, -1, -1):
        node = Node(frame, index)
        _arrive(frame, node)
        with frame.program.when(negate(node.flag("is_start"))):
            for step in frame.steps(node, backwards=True):
                x = frame.reference(step.point - 1)
                move = (first_part if frame.structure.splits_steps else linearise)(x, step)
                move.lean(guide_about(frame, step.point, move.mean, True))
                slopes = move.slopes()
                _store(frame, step.point - 1, psi := before(move, slopes, step.point, True))
                if widths.is_one_width(frame):
                    later, raised = load_widening(frame, step.point), _raised(frame, x)
                    widening = widths.before_step(frame, raised, step, slopes, psi, later)
                    _store_widening(frame, step.point - 1, widening)
                if may_overshoot(dynamics) and not isinstance(slopes, Matrix):
                    steepest = reduce(minimum, (row[i] for i, row in enumerate(slopes)), 1)
                    overshoots.value += where(steepest < 0, 1, 0) - _MOST_OVERSHOOTING
            _tilt(frame, node["first_point"])
    frame.array(Slot.TOTALS)[Total.GUIDE_FAILS] = overshoots.value


def smooth_reference(frame: Frame, linearised_step: type[LinearStep]) -> None:
    """Follow the guide without noise, and move `Slot.REFERENCE` part of the way there."""
    program, size = frame.program, frame.structure.states
    state = Cells(program, [0] * size, varying=False)
    frame.has_floors = linearised_step.has_floors
    frame.array(Slot.TOTALS)[Total.MOVED] = 0

    def fire(part: Step) -> None:
        state.values = events.Due.after(frame, part, state.values).state()

    for index in program.loop(0, frame.argument):
        node = Node(frame, index)
        with program.when(node.flag("is_start")):
            start = initial.Start(frame, node)
            about = frame.reference(node["first_point"])
            mean, noise = start.linearised(about)
            z = TwistedGaussian(
                frame.algebra, noise, guide_about(frame, node["last_point"], mean)
            ).mode()
            z += [0] * (size - len(z))
            _move_reference(frame, node["first_point"], z)
            state.values = _move_state(frame, node["last_point"], start.state(z))
        with program.when(negate(node.flag("is_start"))):
            _move_state(frame, node["first_point"], state.values)
            for step in frame.steps(node):
                for part in triggers.parts(frame, step, state, fire):
                    move = linearised_step(frame, state.values, part)
                    psi = guide_about(frame, step.point, move.mean, part.is_first_part)
                    move.lean(psi)
                    twisted = TwistedGaussian(frame.algebra, move.noise_factor(), psi)
                    state.values = total(move.mean, twisted.displacement(twisted.mode()))
                state.values = _move_state(frame, step.point, state.values)
        state.values = _leaving(frame, node, state.values)


def _leaving(frame: Frame, node: Node, x: Vector) -> Vector:
    return events.close_windows(frame, node, events.fire_timed(frame, node, x))


def _arrive(frame: Frame, node: Node) -> None:
    """Store the guide for later nodes, taken back through this node's events, times its data."""
    algebra, point = frame.algebra, node["last_point"]
    due = events.Due.at(frame, node, frame.reference(point))
    x = due.state()
    later = guide_about(frame, point + 1, events.close_windows(frame, node, x))
    if frame.system.counters:
        later = later.pulled_back(algebra, events.closing_slopes(frame, node))
    # No linear guide can see past an event whose time differs from particle to particle.
    kept = 0 if frame.system.unshared else where(node.flag("is_end"), 0, 1)

    data = linearised.after_events(frame, node, x, linearised.nearly_exact)
    seen = algebra.matrix(data.slopes)
    psi = Quadratic(
        algebra.combine(algebra.inner(seen, seen, symmetric=True), later.precision, kept),
        algebra.combine(algebra.inner(seen, algebra.vector(data.residuals)), later.gradient, kept),
    )
    _store(frame, point, _before_events(frame, psi, due) if frame.system.events else psi)
    if not widths.is_one_width(frame):
        return
    widening = events.close_windows(frame, node, load_widening(frame, point + 1))
    widening = [where(kept > 0, entry, 0) for entry in widening]
    widening = widths.on_arrival(frame, node, _raised(frame, x), data.slopes, psi, widening)
    if frame.system.events:
        widening = widths.pulled_back(frame, due.slopes(), widening)
    _store_widening(frame, point, widening)


def _before_events(frame: Frame, psi: Quadratic, due: events.Due) -> Quadratic:
    if shocks := due.shocks():
        psi = psi.averaged(frame.algebra, shocks)
    return psi.pulled_back(frame.algebra, due.slopes())


def _tilt(frame: Frame, point: Number) -> None:
    """Add what tuning has learned that the linearisation misses on the way to the next node."""
    row, size = guide_row(frame, point)[0], frame.structure.states
    for i in range(size):
        row[i] += row[2 * size + i]


def _raised(frame: Frame, x: Vector) -> Vector:
    return frame.at_least(x, _SMALLEST_NOISY_COUNT)


def _store_widening(frame: Frame, point: Number, widening: Vector, early: bool = False) -> None:
    row, sound = guide_row(frame, point, early)[0], is_finite(sum(widening))
    for i, entry in enumerate(widening, len(widening)):
        row[i] = where(sound, entry, 0)


def _store(frame: Frame, point: Number, psi: Quadratic, early: bool = False) -> None:
    """Where the linearisation has broken down, the guide is flat: that is always safe."""
    gradient, precision = guide_row(frame, point, early)
    entries = psi.gradient.column()
    diagonal = [psi.precision[i, i] for i in range(len(entries))]
    sound = abs(sum(entries)) + abs(sum(diagonal)) < _DIVERGED
    for i, entry in enumerate(entries):
        gradient[i] = where(sound, entry, 0)
    frame.algebra.store_symmetric(precision, frame.system.is_active, psi.precision, sound)


def _move_state(frame: Frame, point: Number, x: Vector) -> Vector:
    return _move_reference(frame, point, frame.at_least(x, SMALLEST_REFERENCE))


def _move_reference(frame: Frame, point: Number, x: Vector) -> Vector:
    """Returns x, or the old reference if x has diverged."""
    old = frame.reference(point)
    x = events.choose(sum(map(abs, x)) < _DIVERGED, x, old)
    changes, totals = difference(x, old), frame.array(Slot.TOTALS)
    frame.store_row(Slot.REFERENCE, point, total(old, [_DAMPING * change for change in changes]))
    shares = [abs(change) / (abs(here) + _FEW) for change, here in zip(changes, x, strict=True)]
    totals[Total.MOVED] = reduce(maximum, shares, totals[Total.MOVED])
    return x
