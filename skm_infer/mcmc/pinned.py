"""The kernels of the modified innovation scheme: bridges that are pinned at both ends.

A node's pin holds the leading `rank` states on arrival, before its events. The pin and the
innovations give a path and a weight, and the posterior of both is N(innovations) x weights.

Noise can fail to reach a pin, as when a species has died out. The state then stays where the
model leaves it, and that entry of the pin is an auxiliary variable with a normal density about
the state (Carlin and Chib 1995). It integrates to 1, so paths keep their exact distribution.

The kernels read these slots in a way of their own:
    INNOVATIONS  for each node its pin and then its innovations, in double precision
    PARTICLES    (nodes, `Arrival.STATE` + states) what `cross_bridge` found at each node
    PIVOTS       (nodes, rank, columns) how exact data fix a pin; a zero row is a free entry
    TOTALS       the length of a pin's move and `rank` normals; then its Hastings correction
"""

import math

from skm_infer.codegen.compiled import Arrival, Slot
from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector, difference, total
from skm_infer.dynamics import events
from skm_infer.dynamics.exact_data import constraints
from skm_infer.dynamics.gaussian import Constraint, Quadratic, TwistedGaussian, Weight
from skm_infer.dynamics.initial import Start
from skm_infer.likelihoods.traced import linearised
from skm_infer.likelihoods.traced.advance import snapped
from skm_infer.likelihoods.traced.densities import log_density
from skm_infer.tracing.matrices import Factor
from skm_infer.tracing.program import Cells, Memory
from skm_infer.tracing.special import log
from skm_infer.tracing.values import Number, as_real, dot, equal, negate, sqrt, where

_LOOSE = 1 / (2 * math.pi)  # an unreached pin's variance: its density is then 1 at the state
_ROUNDING = 1e-12  # of a state: a smaller change is not passed on to the next bridge


class _Pin:
    """A node's share of the latent variables."""

    def __init__(self, frame: Frame, node: Node) -> None:
        self._frame, self._node, rank = frame, node, frame.structure.rank
        self.stored = frame.array(Slot.INNOVATIONS).at(node["first_innovation"] + node.index * rank)
        self._columns = list(frame.system.exact_columns)
        rows = [
            frame.row(Slot.PIVOTS, node.index * rank + i, frame.structure.columns)
            for i in range(rank)
        ]
        self._pivots = [[row[column] for column in self._columns] for row in rows]
        self.is_free = [equal(dot(row, row), 0) for row in self._pivots]

    def innovations(self, first: Number, count: int) -> Vector:
        return [self.stored[first + self._frame.structure.rank + i] for i in range(count)]

    def exact_data(self, x: Vector) -> list[Constraint]:
        return constraints(self._frame, self._node, x, self._columns)

    def target(self, x: Vector) -> Vector:
        """The pin of a path that passes through x, with the entries that exact data fix."""
        free = [where(is_free, self.stored[i], 0) for i, is_free in enumerate(self.is_free)]
        reached = total(x, _spread(self._frame, _gap(free, x)))
        gaps = [constraint.gap for constraint in self.exact_data(reached)]
        return total(free, [dot(row, gaps) for row in self._pivots])


def cross_bridge(frame: Frame) -> None:
    """Trace and weigh the path up to the node given as the argument."""
    program, node = frame.program, Node(frame, frame.argument)
    pin = _Pin(frame, node)
    state = Cells(program, [0] * frame.structure.states, varying=False)
    exponent, scale = program.cell(0, varying=False), program.cell(1, varying=False)

    def advance(x: Vector, weight: Weight) -> None:
        state.values = x
        exponent.value += weight.exponent
        scale.value *= weight.scale

    with program.when(node.flag("is_start")):
        state.values = Start(frame, node).state(
            pin.innovations(0, frame.structure.uncertain_states)
        )
    with program.when(negate(node.flag("is_start"))):
        state.values = _departure(frame, node)
        target = pin.target(state.values)
        for step in frame.steps(node):
            with program.when(negate(step.is_last)):
                advance(*_approach(frame, pin, step, state.values, target))
            with program.when(step.is_last):
                advance(*_land(frame, pin, step, state.values, target))
    _arrive(frame, node, state.values, exponent.value + log(scale.value))


def _approach(
    frame: Frame, pin: _Pin, step: Step, x: Vector, target: Vector
) -> tuple[Vector, Weight]:
    """A step of the modified diffusion bridge, weighed by the Euler density over its own."""
    algebra, rank, rates = frame.algebra, frame.structure.rank, frame.rates(x, step.begins)
    factor = algebra.cholesky(algebra.matrix(rates.covariance(step.dt)), rank)
    left = as_real(step.later + 1)
    needed = _whitened(frame, factor, _gap(target, rates.euler_mean(x, left * step.dt)))
    shrinks = [where(r > 0, sqrt(1 - 1 / left), 1) for r in factor.reciprocals.column()]
    given = pin.innovations(step.number * rank, rank)
    z = [need * (1 / left) + s * e for need, s, e in zip(needed, shrinks, given, strict=True)]
    noise = algebra.product(factor.lower, algebra.vector(z)).column()
    weight = Weight(0.5 * (dot(given, given) - dot(z, z)), math.prod(shrinks))
    return total(rates.euler_mean(x, step.dt), noise), weight


def _land(frame: Frame, pin: _Pin, step: Step, x: Vector, target: Vector) -> tuple[Vector, Weight]:
    """The last step, weighed by the density of the exact data and the pin's free entries."""
    rank, rates = frame.structure.rank, frame.rates(x, step.begins)
    mean = rates.euler_mean(x, step.dt)
    euler = TwistedGaussian(frame.algebra, frame.noise_factor(rates, step.dt), None)
    pinned = [
        Constraint([where(is_free, int(i == k), 0) for k in range(len(x))], where(is_free, gap, 0))
        for i, (is_free, gap) in enumerate(zip(pin.is_free, _gap(target, mean), strict=True))
    ]
    given = pin.innovations(step.number * rank, rank)
    z, weight = euler.condition(given, pin.exact_data(mean) + pinned)
    ended = total(mean, euler.displacement(z))
    missed = [where(*pair, 0) for pair in zip(pin.is_free, _gap(target, ended), strict=True)]
    return ended, weight * Weight(-0.5 / _LOOSE * dot(missed, missed))


def _arrive(frame: Frame, node: Node, x: Vector, log_weight: Number) -> None:
    """Events, then observations; and whether the next bridge now starts from somewhere else."""
    x = snapped(frame, events.fire_timed(frame, node, snapped(frame, x)))
    found = _arrival(frame, node.index)
    weight = frame.program.cell(log_weight, varying=False)
    for index in frame.program.loop(node["first_row"], node["end_row"]):
        row = frame.row(Slot.VALUES, index, frame.structure.columns)
        weight.value += log_density(frame, x, events.moment_of(node), row, whole=False)

    changes = events.close_windows(frame, node, difference(x, _state(frame, node.index)))
    is_same = True
    for change, value in zip(changes, x, strict=True):
        is_same &= abs(change) <= _ROUNDING * (1 + abs(value))
    found[Arrival.LOG_WEIGHT], found[Arrival.HAS_MOVED] = weight.value, where(is_same, 0, 1)
    for i, value in enumerate(x):
        found[Arrival.STATE + i] = value


def move_pin(frame: Frame) -> None:
    """Propose a new state for the node given as the argument.

    A normal approximates the pin given its data and its two neighbours. The move is a
    Crank-Nicolson step that is reversible for that normal, and at length 1 a draw from it.
    """
    algebra, rank, node = frame.algebra, frame.structure.rank, Node(frame, frame.argument)
    pin, origin = _Pin(frame, node), _departure(frame, node)
    mean, factor = _coast(frame, node, origin)
    psi = _lookahead(frame, node, mean)
    noise = algebra.product(algebra.matrix(frame.structure.noise_basis.tolist()), factor.lower)
    twisted, exact_data = TwistedGaussian(algebra, noise, psi), pin.exact_data(mean)

    def draw(normals: Vector) -> Vector:
        return twisted.draw(twisted.condition(normals, exact_data)[0])[0]

    def log_proposal(z: Vector) -> Number:
        offset = twisted.displacement(z)
        slopes = total(psi.gradient.column(), psi.moved(algebra, offset).gradient.column())
        return 0.5 * (dot(slopes, offset) - dot(z, z))

    length, *normals = frame.row(Slot.TOTALS, 0, 1 + rank)
    old, centre = _whitened(frame, factor, _gap(pin.target(origin), mean)), draw([0] * rank)
    kept = [sqrt(1 - length * length) * gap for gap in difference(old, centre)]
    new = total(kept, draw([length * normal for normal in normals]))
    for i, value in enumerate(total(mean, twisted.displacement(new))[:rank]):
        pin.stored[i] = value
    frame.array(Slot.TOTALS)[0] = log_proposal(old) - log_proposal(new)


def _lookahead(frame: Frame, node: Node, x: Vector) -> Quadratic:
    """How well a state near x suits the node's data and the next pin."""
    algebra, anchor = frame.algebra, frame.reference(node["last_point"])
    data = linearised.on_arrival(frame, node, anchor, linearised.nearly_exact)
    seen = algebra.matrix(data.slopes)
    here = Quadratic(
        algebra.inner(seen, seen, symmetric=True),
        algebra.inner(seen, algebra.vector(data.residuals)),
    ).moved(algebra, difference(x, anchor))

    is_end = node.flag("is_end")
    following = Node(frame, where(is_end, node.index, node.index + 1))  # ignored at an end
    leaving = events.close_windows(frame, node, events.fire_timed(frame, node, x))
    mean, factor = _coast(frame, following, leaving)
    columns = zip(*events.timed_slopes(frame, node, x), strict=True)
    through = list(zip(*(events.close_windows(frame, node, list(c)) for c in columns), strict=True))
    slopes = algebra.solve(factor, algebra.matrix(through[: frame.structure.rank]))
    gap = algebra.vector(_whitened(frame, factor, _gap(_Pin(frame, following).target(mean), mean)))
    kept = where(is_end, 0, 1)
    return Quadratic(
        algebra.combine(here.precision, algebra.inner(slopes, slopes, symmetric=True), kept),
        algebra.combine(here.gradient, algebra.inner(slopes, gap), kept),
    )


def _coast(frame: Frame, node: Node, x: Vector) -> tuple[Vector, Factor]:
    """Where the drift alone takes x by the node, and the noise that the pin gathers on the way."""
    structure, program = frame.structure, frame.program
    state = Cells(program, x, varying=False)
    firings = Cells(program, [0] * structure.reactions, varying=False)
    variances = Cells(program, [0] * structure.states, varying=False)
    for step in frame.steps(node):
        rates = frame.rates(state.values, step.begins)
        state.values = rates.euler_mean(state.values, step.dt)
        firings.values = total(firings.values, [hazard * step.dt for hazard in rates.hazards])
        variances.values = total(variances.values, [s * s * step.dt for s in rates.noises])

    still = [0] * structure.states
    covariance = Rates(frame.system, firings.values, still, still).covariance(1)
    for i, own in enumerate(variances.values):  # wide enough for a pin that is not reached
        covariance[i][i] += _LOOSE if structure.changes[i].any() else where(own > 0, own, _LOOSE)
    leading = [row[: structure.rank] for row in covariance[: structure.rank]]
    return state.values, frame.algebra.cholesky(frame.algebra.matrix(leading))


def _arrival(frame: Frame, index: Number) -> Memory:
    return frame.array(Slot.PARTICLES).at(index * (Arrival.STATE + frame.structure.states))


def _state(frame: Frame, index: Number) -> Vector:
    return [_arrival(frame, index)[Arrival.STATE + i] for i in range(frame.structure.states)]


def _departure(frame: Frame, node: Node) -> Vector:
    """Where the bridge to a node begins."""
    previous = Node(frame, node.index - 1)
    return events.close_windows(frame, previous, _state(frame, previous.index))


def _gap(pin: Vector, x: Vector) -> Vector:
    return difference(pin, x[: len(pin)])


def _spread(frame: Frame, leading: Vector) -> Vector:
    """The change in every state when noise changes the leading ones by so much."""
    return [dot(row, leading) for row in frame.structure.noise_basis.tolist()]


def _whitened(frame: Frame, factor: Factor, gap: Vector) -> Vector:
    return frame.algebra.solve(factor, frame.algebra.vector(gap)).column()
