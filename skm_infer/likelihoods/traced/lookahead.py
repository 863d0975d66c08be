"""The three filters differ in one thing: psi, their guess at how well a state suits later data."""

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector, difference, total
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.dynamics.lookahead import Lookahead
from skm_infer.likelihoods.traced import linearised, widths
from skm_infer.tracing.program import Memory
from skm_infer.tracing.values import Number, dot, maximum, sqrt, where

_NARROWEST = 0.1  # of the guide's variance on the reference path; its widening is only linear


class Bridge(Lookahead):
    """Looks to the next observation, as if drift and diffusion held all the way.

    This gives the modified diffusion bridge (Durham and Gallant 2002) under the CLE and the
    conditioned hazard (Golightly and Wilkinson 2015) under jumps.
    """

    def __init__(self, frame: Frame, node: Node) -> None:
        super().__init__(frame, node)
        target = Node(frame, node["target"])
        self.defensive_share = frame.system.defensive_share(frame.system.triggered)
        self._aim, self._tempering = target["time"], frame.array(Slot.TEMPERING)[0]
        self._anchor = frame.reference(target["last_point"])
        self._data = linearised.on_arrival(frame, target, self._anchor, linearised.nearly_exact)

    def psi(self, step: Step, x: Vector, rates: Rates) -> Quadratic:
        return self.psi_before(step, x, rates, 0)

    def psi_before(self, step: Step, x: Vector, rates: Rates, left: Number) -> Quadratic:
        algebra, data = self.frame.algebra, self._data
        horizon = maximum(self._aim - step.ends.time, 0) + left
        offset = difference(rates.euler_mean(x, horizon), self._anchor)
        residuals = difference(data.residuals, [dot(row, offset) for row in data.slopes])
        spread = algebra.carried(data.slopes, algebra.matrix(rates.covariance(horizon)))
        factor = algebra.cholesky(spread, plus_identity=True)
        slopes = algebra.solve(factor, algebra.matrix(data.slopes))
        gradient = algebra.inner(slopes, algebra.solve(factor, algebra.vector(residuals)))
        psi = Quadratic(algebra.inner(slopes, slopes, symmetric=True), gradient)
        return psi.raised(algebra, self._tempering)


class Guided(Lookahead):
    """Looks at all later data, through the guide that the backward pass has stored.

    Where its sd is w times that on the reference path, a distance from that path counts 2 / (1 + w)
    times, and the guide's pull 2 / (w + w^2) times. For one branching species that makes psi
    Gaussian in the root of the count, as the true one nearly is.
    """

    def __init__(self, frame: Frame, node: Node) -> None:
        super().__init__(frame, node)
        self.defensive_share = frame.system.defensive_share(frame.system.unshared)
        self._tempering = frame.array(Slot.TEMPERING)[0]

    def psi(self, step: Step, x: Vector, rates: Rates) -> Quadratic:
        algebra, width = self.frame.algebra, self._width(step.point, x, step.is_first_part)
        psi = guide_about(self.frame, step.point, x, step.is_first_part)
        return psi.raised(algebra, 2 * self._tempering / (width * (1 + width)))

    def psi_before(self, step: Step, x: Vector, rates: Rates, left: Number) -> Quadratic:
        frame, mean = self.frame, rates.euler_mean(x, left)
        width = self._width(step.point, mean, step.is_first_part)
        root = width * (1 + width) * (0.5 / self._tempering)
        psi = guide_about(frame, step.point, mean, step.is_first_part)
        return psi.averaged(frame.algebra, frame.shocks(rates, left), root)

    def log_psi_on_leaving(self, x: Vector) -> Number:
        frame, is_end = self.frame, self.node.flag("is_end")
        if frame.system.unshared:  # it would cull the particles that an event is about to save
            return 0
        point = self.node["last_point"] + 1  # the arrays have a spare row at the end
        shrink, guide = 2 / (1 + self._width(point, x)), load_guide(frame, point)
        offset = [shrink * d for d in difference(x, frame.reference(point))]
        at_x = guide.moved(frame.algebra, offset).gradient.column()
        slopes = total(guide.gradient.column(), at_x)
        return where(is_end, 0, 0.5 * self._tempering * dot(slopes, offset))

    def _width(self, point: Number, x: Vector, early: Number = False) -> Number:
        """The guide's sd at x, over that on the reference path."""
        frame = self.frame
        if not widths.is_one_width(frame):
            return 1
        offset = difference(frame.at_least(x, 0), frame.reference(point))
        return sqrt(maximum(1 + dot(load_widening(frame, point, early), offset), _NARROWEST))


LOOKAHEADS = {"bootstrap": Lookahead, "bridge": Bridge, "guided": Guided}


def guide_row(frame: Frame, point: Number, early: Number = False) -> tuple[Memory, Memory]:
    """Where a point's gradient, followed by its widening and tilt, and its precision are stored.

    If `early`, those for the end of the first part of the step that leads there, before its events.
    """
    size = frame.structure.states
    if frame.structure.splits_steps:
        point = where(early, 2 * point + 1, 2 * point)
    row = frame.array(Slot.GUIDE).at(point * (3 * size + size * size))
    return row, row.at(3 * size)


def load_guide(frame: Frame, point: Number, early: Number = False) -> Quadratic:
    """About the reference path."""
    gradient, precision = guide_row(frame, point, early)
    active = frame.system.is_active
    entries = [gradient[i] if is_active else 0 for i, is_active in enumerate(active)]
    return Quadratic(frame.algebra.load_symmetric(precision, active), frame.algebra.vector(entries))


def load_widening(frame: Frame, point: Number, early: Number = False) -> Vector:
    row, active = guide_row(frame, point, early)[0], frame.system.is_active
    return [row[len(active) + i] if is_active else 0 for i, is_active in enumerate(active)]


def guide_about(frame: Frame, point: Number, x: Vector, early: Number = False) -> Quadratic:
    return load_guide(frame, point, early).moved(
        frame.algebra, difference(x, frame.reference(point))
    )
