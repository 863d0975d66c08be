"""One block of particles on its way to a node, and the Gaussian moves that it can make."""

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.kernels import events, stand_in
from skm_infer.codegen.kernels.frame import Frame, Moment, Node, Rates, Step, Vector, total
from skm_infer.codegen.kernels.gaussian import Tilted, Weight
from skm_infer.codegen.kernels.initial import Start
from skm_infer.codegen.kernels.lookahead import Blind
from skm_infer.codegen.tracing.matrices import Matrix
from skm_infer.codegen.tracing.program import Cells
from skm_infer.codegen.tracing.special import log
from skm_infer.codegen.tracing.values import Number


class Block:
    """`LANES` particles, from the one numbered `first`."""

    def __init__(self, lookahead: Blind, first: Number, dynamics: str) -> None:
        self.lookahead, self.dynamics, self.whole = lookahead, dynamics, dynamics != "cle"
        self.frame: Frame = lookahead.frame
        self.node: Node = lookahead.node
        self._first = first
        program, shape = self.frame.program, self.frame.shape
        self.state = Cells(program, [0] * shape.states)
        self.truths = Cells(program, events.first_truths(self.frame))
        self.log_weight, self._scale = program.cell(0), program.cell(1)

    def weigh(self, weight: Weight) -> None:
        self.log_weight.value += weight.exponent
        self._scale.value *= weight.scale

    def take_log_of_scale(self) -> None:
        self.log_weight.value += log(self._scale.value)
        self._scale.value = 1

    def innovations(self, step: Step) -> Vector:
        size = self.frame.shape.innovations_per_step(self.dynamics)
        return self._innovations(self.node["first_innovation"] + step.number * size, size)

    def fire_triggered(self, moment: Moment) -> None:
        events.fire_triggered(self.frame, self.state, self.truths, moment, self.whole)

    def start(self) -> None:
        """Draw the initial state."""
        frame, node, algebra = self.frame, self.node, self.frame.algebra
        start, z = Start(frame, node), []
        if frame.system.uncertain:
            mean, noise = start.linearised(frame.reference(node["first_point"]))
            nothing = node["first_point"] - node["first_point"]
            step = Step(events.moment_of(node), 0, node["last_point"], nothing, nothing)
            idle, still = [0] * frame.shape.reactions, [0] * len(mean)
            psi = self.lookahead.psi(step, mean, Rates(frame.system, idle, still, still))
            if psi is not None:
                # A count is a whole interval of z, and the proposal must cover all of it.
                pairs = list(enumerate(frame.system.is_species))
                blur = [[0.7 * (i == j and s) for j, _ in pairs] for i, s in pairs]
                psi = Tilted(algebra, algebra.matrix(blur), psi).averaged()
            innovations = self._innovations(node["first_innovation"], noise.columns)
            z, weight = Tilted(algebra, noise, psi).draw(innovations)
            self.weigh(weight)
        self.state.values = start.state(z, self.whole)

    def diffuse(
        self, step: Step, rates: Rates, mean: Vector, noise: Matrix, innovations: Vector
    ) -> None:
        """Move to mean + noise z, landing on any exact data if this is the node's last step."""
        frame, system = self.frame, self.frame.system
        tilted = Tilted(frame.algebra, noise, self.lookahead.psi(step, mean, rates))
        if system.exact_columns:
            given = Cells(frame.program, innovations)
            with frame.program.when(step.is_last):
                required = stand_in.constraints(frame, self.node, mean, list(system.exact_columns))
                given.values, density = tilted.condition(innovations, required)
                self.weigh(density)
            innovations = given.values
        z, weight = tilted.draw(innovations)
        self.weigh(weight)
        self.state.values = total(mean, tilted.displacement(z))

    def _innovations(self, first_row: Number, size: int) -> Vector:
        stored, width = self.frame.array(Slot.INNOVATIONS), self.frame.count(Slot.WIDTH)
        return [stored.singles((first_row + i) * width + self._first) for i in range(size)]
