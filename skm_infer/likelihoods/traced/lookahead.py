"""The three filters differ in one thing: psi, their guess at how well a state suits later data."""

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector, difference
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.dynamics.lookahead import Lookahead
from skm_infer.likelihoods.traced import linearised
from skm_infer.tracing.program import Memory
from skm_infer.tracing.values import Number, dot, is_zero, maximum, sqrt, where

_ROOT_OFFSET = 3 / 8  # Anscombe's, with which the root of a Poisson count has the evenest variance


class Bridge(Lookahead):
    """Looks to the next observation, as if drift and diffusion held all the way.

    This gives the modified diffusion bridge (Durham and Gallant 2002) under the CLE and the
    conditioned hazard (Golightly and Wilkinson 2015) under jumps.
    """

    def __init__(self, frame: Frame, node: Node) -> None:
        super().__init__(frame, node)
        target = Node(frame, node["target"])
        self.defensive_share = frame.system.defensive_share(frame.system.triggered)
        self._aim = target["time"]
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
        return Quadratic(algebra.inner(slopes, slopes, symmetric=True), gradient)


class Guided(Lookahead):
    """Looks at all later data, through the guide that the backward pass has stored."""

    def __init__(self, frame: Frame, node: Node) -> None:
        super().__init__(frame, node)
        self.defensive_share = frame.system.defensive_share(frame.system.unshared)
        self._tempering = self._exponent = frame.array(Slot.TEMPERING)[0]

    def begin_jumps(self, step: Step, x: Vector) -> None:
        """Soften the guide for a particle that has more noise than the reference path.

        With r times the variance it can undo more than the guide allows. Were psi Gaussian in the
        roots of the counts, as a branching process's nearly is, its slope would be 2 / (r + sqrt r)
        of the guide's. It is never sharpened, which would magnify the faults of a poor reference.
        """
        frame, variances = self.frame, []
        guide = load_guide(frame, step.point, step.is_first_part)
        for state in (x, frame.reference(step.point - 1)):
            pairs = zip(frame.at_least(state, 0), frame.system.is_species, strict=True)
            raised = [count + _ROOT_OFFSET * is_species for count, is_species in pairs]
            shocks = frame.shocks(frame.rates(raised, step.begins), 1)
            variances.append(sum(guide.curvature(way) * size for way, size in shocks))
        if not is_zero(variances[1]):
            ratio = variances[0] / variances[1]
            self._exponent = self._tempering * where(ratio > 1, 2 / (ratio + sqrt(ratio)), 1)

    def psi(self, step: Step, x: Vector, rates: Rates) -> Quadratic:
        algebra = self.frame.algebra
        psi = guide_about(self.frame, step.point, x, step.is_first_part)
        return Quadratic(
            algebra.scaled(psi.precision, self._exponent),
            algebra.scaled(psi.gradient, self._exponent),
        )

    def psi_before(self, step: Step, x: Vector, rates: Rates, left: Number) -> Quadratic:
        frame = self.frame
        psi = self.psi(step, rates.euler_mean(x, left), rates)
        return psi.averaged(frame.algebra, frame.shocks(rates, left))

    def log_psi_on_leaving(self, x: Vector) -> Number:
        frame, is_end = self.frame, self.node.flag("is_end")
        if frame.system.unshared:  # it would cull the particles that an event is about to save
            return 0
        point = self.node["last_point"] + 1  # the arrays have a spare row at the end
        offset = difference(x, frame.reference(point))
        at_reference = dot(load_guide(frame, point).gradient.column(), offset)
        at_x = dot(guide_about(frame, point, x).gradient.column(), offset)
        return where(is_end, 0, 0.5 * self._tempering * (at_reference + at_x))


LOOKAHEADS = {"bootstrap": Lookahead, "bridge": Bridge, "guided": Guided}


def guide_row(frame: Frame, point: Number, early: Number = False) -> tuple[Memory, Memory]:
    """Where a point's gradient and precision are stored.

    If `early`, those for the end of the first part of the step that leads there, before its events.
    """
    size = frame.structure.states
    if frame.structure.splits_steps:
        point = where(early, 2 * point + 1, 2 * point)
    row = frame.array(Slot.GUIDE).at(point * (size + size * size))
    return row, row.at(size)


def load_guide(frame: Frame, point: Number, early: Number = False) -> Quadratic:
    """About the reference path."""
    gradient, precision = guide_row(frame, point, early)
    active = frame.system.is_active
    entries = [gradient[i] if is_active else 0 for i, is_active in enumerate(active)]
    return Quadratic(frame.algebra.load_symmetric(precision, active), frame.algebra.vector(entries))


def guide_about(frame: Frame, point: Number, x: Vector, early: Number = False) -> Quadratic:
    return load_guide(frame, point, early).moved(
        frame.algebra, difference(x, frame.reference(point))
    )
