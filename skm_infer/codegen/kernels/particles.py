"""One block of particles on its way to a node, and the Gaussian moves that it can make.

Where guidance could hide likely paths, a share of the particles go blind for a node, and all are
weighed against the mixture of both proposals. Weights are then bounded by those of the bootstrap
filter over that share: defensive importance sampling.
"""

from statistics import NormalDist

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.kernels import events, stand_in
from skm_infer.codegen.kernels.frame import Frame, Moment, Node, Rates, Step, Vector, total
from skm_infer.codegen.kernels.gaussian import Tilted, Weight
from skm_infer.codegen.kernels.initial import Start
from skm_infer.codegen.kernels.lookahead import Blind
from skm_infer.codegen.tracing.matrices import Matrix
from skm_infer.codegen.tracing.program import Cells
from skm_infer.codegen.tracing.special import exp, log
from skm_infer.codegen.tracing.values import Number, minimum, where


class Block:
    """`LANES` particles, from the one numbered `first`."""

    def __init__(self, lookahead: Blind, first: Number, dynamics: str) -> None:
        self.lookahead, self.dynamics, self.whole = lookahead, dynamics, dynamics != "cle"
        self.frame: Frame = lookahead.frame
        self.node: Node = lookahead.node
        self._first = first
        program, shape = self.frame.program, self.frame.shape
        self.state = Cells(program, [0] * shape.states)
        self.truths = Cells(program, events.first_truths(self.frame, events.moment_of(self.node)))
        self.log_weight, self._scale = program.cell(0), program.cell(1)
        self._blind_share = 0 if type(lookahead) is Blind else self.frame.system.blind_share
        self._log_ratio, self.is_blind = program.cell(0), self._pick_blind()

    def weigh(self, weight: Weight) -> None:
        self.log_weight.value += weight.exponent
        self._scale.value *= weight.scale

    def weigh_guidance(self, ratio: Weight) -> None:
        """By a move's density when blind over that when guided, whichever way it was drawn."""
        if self._blind_share:
            self._log_ratio.value += ratio.exponent + log(ratio.scale)
        else:
            self.weigh(ratio)

    def finish_moves(self) -> None:
        """Bring all that they weigh into `log_weight`."""
        self.log_weight.value += log(self._scale.value)
        self._scale.value = 1
        if share := self._blind_share:
            log_ratio = self._log_ratio.value
            least = minimum(log_ratio, 0)
            mixture = share * exp(least) + (1 - share) * exp(least - log_ratio)
            self.log_weight.value += least - log(mixture)

    def innovations(self, step: Step) -> Vector:
        size = self.frame.shape.innovations_per_step(self.dynamics)
        return self._innovations(self.node["first_innovation"] + step.number * size, size)

    def fire_triggered(self, moment: Moment, node: Node | None = None) -> None:
        events.fire_triggered(self.frame, self.state, self.truths, moment, self.whole, node)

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
                species = [i for i, flag in enumerate(frame.system.is_species) if flag]
                axes = [[int(i == k) for k in range(len(mean))] for i in species]
                psi = psi.averaged(algebra, [(axis, 0.49) for axis in axes])
            innovations = self._innovations(node["first_innovation"], noise.columns)
            z = self._draw(Tilted(algebra, noise, psi), innovations)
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
        z = self._draw(tilted, innovations, step.is_last & bool(system.exact_columns))
        self.state.values = total(mean, tilted.displacement(z))

    def _draw(self, tilted: Tilted, innovations: Vector, must_land: Number = False) -> Vector:
        """A step that must land on exact data is guided for every particle."""
        if not self._blind_share:
            z, weight = tilted.draw(innovations)
            self.weigh(weight)
            return z
        unguided = tilted.innovations_for(innovations)
        z, weight = tilted.draw(
            events.choose(where(must_land, False, self.is_blind), unguided, innovations)
        )
        log_ratio = weight.exponent + log(weight.scale)
        self.weigh(Weight(where(must_land, log_ratio, 0)))
        self.weigh_guidance(Weight(where(must_land, 0, log_ratio)))
        return z

    def _pick_blind(self) -> Number:
        if not self._blind_share:
            return False
        node, shape = self.node, self.frame.shape
        steps = node["last_point"] - node["first_point"]
        first, size = node["first_innovation"], shape.innovations_per_step(self.dynamics)
        last = where(node.flag("is_start"), first + shape.uncertain_states, first + steps * size)
        (z,) = self._innovations(last, 1)
        return z < NormalDist().inv_cdf(self._blind_share)

    def _innovations(self, first_row: Number, size: int) -> Vector:
        stored, width = self.frame.array(Slot.INNOVATIONS), self.frame.count(Slot.WIDTH)
        return [stored.singles((first_row + i) * width + self._first) for i in range(size)]
