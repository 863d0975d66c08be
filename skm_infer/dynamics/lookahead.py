"""psi: a filter's guess at how well a state suits the later data. Steps are twisted by it."""

from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.tracing.values import Number


class Lookahead:
    """This one is flat, as the bootstrap filter's is, so steps follow the model alone."""

    def __init__(self, frame: Frame, node: Node) -> None:
        self.frame, self.node = frame, node
        self.defensive_share = 0.0  # of the particles, which ignore it

    def psi(self, step: Step, x: Vector, rates: Rates) -> Quadratic | None:
        """For the end of the step, about x. `rates` are those at its beginning."""
        return None

    def psi_before(self, step: Step, x: Vector, rates: Rates, left: Number) -> Quadratic | None:
        """For a particle at x, with some time `left` until the end of the step."""
        return None

    def log_psi_on_leaving(self, x: Vector) -> Number:
        """For the data after this node. Resampling favours particles by it."""
        return 0
