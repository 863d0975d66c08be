"""One block of particles on its way to a node, and the Gaussian moves that it can make.

Where guidance could hide likely paths, a share of the particles ignore it for a node, and all are
weighed against the mixture of both proposals. Weights are then bounded by those of the bootstrap
filter over that share: defensive importance sampling.
"""

from statistics import NormalDist

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Node, Rates, Step, Vector, difference, total
from skm_infer.dynamics import events
from skm_infer.dynamics.base import Dynamics
from skm_infer.dynamics.draws import Draws
from skm_infer.dynamics.exact_data import constraints
from skm_infer.dynamics.gaussian import TwistedGaussian, Weight
from skm_infer.dynamics.initial import Start
from skm_infer.dynamics.lookahead import Lookahead
from skm_infer.dynamics.triggers import Triggers
from skm_infer.dynamics.uniforms import Uniforms
from skm_infer.tracing.matrices import Algebra, Matrix
from skm_infer.tracing.program import Cells
from skm_infer.tracing.special import exp, log
from skm_infer.tracing.values import LANES, Number, any_lane, minimum, negate, sqrt, where

# Where the diagonal of G' H G sums to h, leaving out the rest adds a variance of at most h^2 / 2.
_LOOSE = 0.5
_UNGUIDED_STARTS = 1 / 16


class Block:
    """`LANES` particles, from the one numbered `first`."""

    def __init__(self, lookahead: Lookahead, first: Number, dynamics: Dynamics) -> None:
        self.lookahead, self.dynamics, self.whole = lookahead, dynamics, dynamics.is_discrete
        self.frame: Frame = lookahead.frame
        self.node: Node = lookahead.node
        self._first = first
        program, structure = self.frame.program, self.frame.structure
        self.state = Cells(program, [0] * structure.states)
        self.draws = None
        if structure.draws and dynamics.is_stochastic:
            first_row = self._after_steps() + int(structure.has_defensive_particles)
            self.draws = Draws(self.frame, self._innovations(first_row, structure.draws))
        self.triggers = Triggers(self.frame, self.state, self.whole, self.draws)
        self._given: Vector = []
        self.log_weight, self._scale = program.cell(0), program.cell(1)
        self._defensive_share = lookahead.defensive_share
        self._log_ratio, self.is_defensive = program.cell(0), self._pick_defensive()

    def weigh(self, weight: Weight) -> None:
        self.log_weight.value += weight.exponent
        self._scale.value *= weight.scale

    def weigh_guidance(self, ratio: Weight) -> None:
        """By a move's untwisted density over its twisted one, whichever way it was drawn."""
        if self._defensive_share:
            self._log_ratio.value += ratio.exponent + log(ratio.scale)
        else:
            self.weigh(ratio)

    def finish_moves(self) -> None:
        """Bring all that they weigh into `log_weight`."""
        self.log_weight.value += log(self._scale.value)
        self._scale.value = 1
        if share := self._defensive_share:
            self.log_weight.value += _mixed(self._log_ratio.value, share)

    def advance(self, step: Step) -> None:
        """Take a step, in parts if an event falls within it.

        A part takes its share of the step's noise by a Brownian bridge. The parts' innovations are
        then independent standard normals, and the path is continuous in the time of the split.
        """
        program, size = self.frame.program, self.dynamics.innovations(self.frame.structure)
        whole = self._innovations(self.node["first_innovation"] + step.number * size, size)
        given, rest = Cells(program, whole), Cells(program, whole)
        for part in self.triggers.parts(step):
            given.values = z = rest.values
            if part is not step:
                with program.when(part.later > step.later):
                    share = where(part.dt > 0, part.dt / (step.ends.time - part.begins.time), 0)
                    now, later, fresh = sqrt(share), sqrt(1 - share), Uniforms(self.frame, z)
                    pairs = [(here, fresh.normal()) for here in z]
                    given.values = [now * a + later * b for a, b in pairs]
                    rest.values = [later * a - now * b for a, b in pairs]
            self._given = given.values
            self.dynamics.step(self, part)

    def innovations(self, step: Step) -> Vector:
        """Those of the step under way."""
        return self._given

    def start(self) -> None:
        """Draw the initial state."""
        frame, node, algebra = self.frame, self.node, self.frame.algebra
        start, z = Start(frame, node), []
        if frame.system.uncertain:
            mean, noise = start.linearised(frame.reference(node["first_point"]))
            nothing = node["first_point"] - node["first_point"]
            step = Step(
                events.moment_of(node), 0, node["last_point"], nothing, nothing, None, False
            )
            idle, still = [0] * frame.structure.reactions, [0] * len(mean)
            likely = frame.reference(node["last_point"])  # the mean may be far from that
            psi = self.lookahead.psi(step, likely, Rates(frame.system, idle, still, still))
            if psi is not None:
                psi = psi.moved(algebra, difference(mean, likely))
                # A count is a whole interval of z, and the proposal must cover all of it.
                species = [i for i, flag in enumerate(frame.system.is_species) if flag]
                species = [i for i in species if frame.has_floors or start.is_discrete(i)]
                axes = [[int(i == k) for k in range(len(mean))] for i in species]
                psi = psi.averaged(algebra, [(axis, 0.49) for axis in axes])
            innovations = self._innovations(node["first_innovation"], noise.columns)
            is_exposed = psi and start.is_bounded and not self._defensive_share
            draw = self._draw_defended if is_exposed else self._draw
            z = draw(TwistedGaussian(algebra, noise, psi), innovations)
        self.state.values = start.state(z, self.whole)
        self.triggers.resume(events.moment_of(node))

    def diffuse(
        self, step: Step, rates: Rates, mean: Vector, noise: Matrix, innovations: Vector
    ) -> None:
        """Move to mean + noise z, landing on any exact data if this is the node's last step."""
        program, psi = self.frame.program, self.lookahead.psi(step, mean, rates)
        is_tight: Number = True
        if psi and (rows := noise.sparse_rows) and not self.frame.system.exact_columns:
            ways = list(zip(*rows, strict=True))
            bends = [psi.curvature(list(way)) for way in ways]
            is_tight, plain = any_lane(sum(bends) > _LOOSE), Algebra()
            with program.when(negate(is_tight)):
                own = [[bend * (i == k) for k in range(len(ways))] for i, bend in enumerate(bends)]
                twisted = TwistedGaussian(plain, plain.matrix(rows), psi, plain.matrix(own))
                self._move(step, mean, twisted, innovations)
        with program.when(is_tight):
            self._move(step, mean, TwistedGaussian(self.frame.algebra, noise, psi), innovations)

    def _move(
        self, step: Step, mean: Vector, twisted: TwistedGaussian, innovations: Vector
    ) -> None:
        frame, system = self.frame, self.frame.system
        if system.exact_columns:
            given = Cells(frame.program, innovations)
            with frame.program.when(step.is_last):
                required = constraints(frame, self.node, mean, list(system.exact_columns))
                given.values, density = twisted.condition(innovations, required)
                self.weigh(density)
            innovations = given.values
        exact_values = sum(self.node["replicates"][column] for column in system.exact_columns)
        z = self._draw(twisted, innovations, step.is_last & (exact_values > 0))
        self.state.values = total(mean, twisted.displacement(z))

    def _draw(
        self, twisted: TwistedGaussian, innovations: Vector, must_land: Number = False
    ) -> Vector:
        """A step that must land on exact data is guided for every particle."""
        if not self._defensive_share:
            z, weight = twisted.draw(innovations)
            self.weigh(weight)
            return z
        unguided = twisted.innovations_for(innovations)
        z, weight = twisted.draw(
            events.choose(where(must_land, False, self.is_defensive), unguided, innovations)
        )
        log_ratio = weight.exponent + log(weight.scale)
        self.weigh(Weight(where(must_land, log_ratio, 0)))
        self.weigh_guidance(Weight(where(must_land, 0, log_ratio)))
        return z

    def _draw_defended(self, twisted: TwistedGaussian, innovations: Vector) -> Vector:
        """For a start alone. Near a bound psi is flat in z, so a Gaussian guess is too narrow."""
        is_unguided = Uniforms(self.frame, innovations).next() < _UNGUIDED_STARTS
        unguided = twisted.innovations_for(innovations)
        z, weight = twisted.draw(events.choose(is_unguided, unguided, innovations))
        self.weigh(Weight(_mixed(weight.exponent + log(weight.scale), _UNGUIDED_STARTS)))
        return z

    def _pick_defensive(self) -> Number:
        if not self._defensive_share:
            return False
        (z,) = self._innovations(self._after_steps(), 1)
        return z < NormalDist().inv_cdf(self._defensive_share)

    def _after_steps(self) -> Number:
        """The node's first row of innovations that neither its steps nor a start use."""
        node, structure = self.node, self.frame.structure
        steps = node["last_point"] - node["first_point"]
        first, size = node["first_innovation"], self.dynamics.innovations(structure)
        return where(
            node.flag("is_start"), first + structure.uncertain_states, first + steps * size
        )

    def _innovations(self, first_row: Number, size: int) -> Vector:
        stored = self.frame.array(Slot.INNOVATIONS)
        width = (self.frame.count(Slot.COUNT) + (LANES - 1)) & -LANES
        return [stored.singles((first_row + i) * width + self._first) for i in range(size)]


def _mixed(log_ratio: Number, share: float) -> Number:
    """The log of untwisted over twisted density, once a share of the draws is untwisted."""
    least = minimum(log_ratio, 0)
    return least - log(share * exp(least) + (1 - share) * exp(least - log_ratio))
