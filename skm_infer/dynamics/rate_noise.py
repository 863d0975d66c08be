"""Gamma noise on a hazard (Bretó, He, Ionides and King 2009), twisted towards the data.

Over a step the hazard is multiplied by a boost g, which is gamma with mean 1 and shape dt / s^2.
"""

from skm_infer.codegen.frame import Frame, Step, Vector
from skm_infer.dynamics.gaussian import Quadratic, Weight
from skm_infer.dynamics.particles import Block
from skm_infer.dynamics.uniforms import Uniforms
from skm_infer.tracing.special import exp, log
from skm_infer.tracing.values import (
    MASK,
    Number,
    any_lane,
    dot,
    is_finite,
    maximum,
    minimum,
    sqrt,
    where,
)

INNOVATIONS = 6  # for each noisy reaction: two tries at a gamma draw, of three each
COST = 250  # nanoseconds for one block's boosts of one reaction, roughly

_SHAPES = (1e-100, 1e10)  # so that neither a step of no length nor a noise of 0 is special
_MATCHED_ABOVE = 0.5  # added to the shape: a skewed law is best matched to the right of its mode
_MOST_BENT = 0.9  # of the quadratic map; at 1 it would lose the gamma's left tail
_DEEP = 20.0  # twice the log of the odds by which data must rule that tail out before it is thinned
_TYPICAL_BOOSTS = (0.05, 1e3)  # as with hazards, a guide must not rule anything out


def draw_boosts(
    block: Block, step: Step, responses: Vector, psi: Quadratic | None, z: Vector
) -> tuple[dict[int, Number], Quadratic | None]:
    """Each noisy reaction's boost, given how many more firings one unit of it would bring.

    `psi` has been averaged over all of the step's noise. The boosts' part in that is taken back
    one at a time, so each is drawn given those before it. What is left of psi is returned.
    """
    frame, algebra, boosts = block.frame, block.frame.algebra, {}
    for place, (j, shape) in enumerate(_shapes(frame, step).items()):
        log_y = log_gamma_draw(frame, shape, z[INNOVATIONS * place :][:INNOVATIONS])
        if psi is None:
            boosts[j] = exp(log_y) / shape
            continue
        way, response = [row[j] for row in frame.system.changes], responses[j]
        psi = psi.averaged(algebra, [(way, -response * response / shape)])
        twisted = _TwistedGamma(shape, *_along(psi, way, response))
        boosts[j], ratio = twisted.draw(log_y, block.is_defensive)
        block.weigh_guidance(ratio)
        psi = psi.moved(algebra, [change * response * (boosts[j] - 1) for change in way])
    return boosts, psi


def likely_boosts(frame: Frame, step: Step, responses: Vector, psi: Quadratic) -> dict[int, Number]:
    """Those to expect, each by itself, given psi at the end of the step."""
    boosts = {}
    for j, shape in _shapes(frame, step).items():
        way = [row[j] for row in frame.system.changes]
        boosts[j] = _peak(shape, shape, *_along(psi, way, responses[j]))
    return boosts


def _shapes(frame: Frame, step: Step) -> dict[int, Number]:
    least, most = _SHAPES
    return {
        j: minimum(maximum(where(step.dt > 0, step.dt / (s * s), 0), least), most)
        for j, s in frame.rate_noises(step.begins).items()
    }


def _along(psi: Quadratic, way: Vector, response: Number) -> tuple[Number, Number]:
    """The slope and the curvature of log psi in a boost, or 0 and 0 if it has broken down."""
    slope = response * dot(way, psi.gradient.column())
    curvature = response * response * maximum(psi.curvature(way), 0)
    is_sound = is_finite(slope + curvature)
    return where(is_sound, slope, 0), where(is_sound, curvature, 0)


def _peak(shape: Number, size: Number, slope: Number, curvature: Number) -> Number:
    """The g at which g^size exp(-shape g) psi is highest."""
    rate = shape - slope - curvature
    peak = 2 * size / maximum(rate + sqrt(rate * rate + 4 * size * curvature), 0)
    least, most = (bound * (size / shape) for bound in _TYPICAL_BOOSTS)
    return minimum(maximum(peak, least), most)


def log_gamma_draw(frame: Frame, shape: Number, z: Vector) -> Number:
    """The log of a gamma variable of rate 1, by the method of Marsaglia and Tsang (2000).

    They draw at shape + 1, and shrink by exp(-E / shape) for an exponential E. Here one exponential
    decides acceptance, and its excess is E. A try is smooth in its innovations and fails at most
    one time in 20; only after two failures are numbers hashed, and correlation lost.
    """
    program, centre = frame.program, shape + 2 / 3
    found, pending = program.cell(0), program.cell(True, MASK)

    def attempt(normal: Number, exponential: Number) -> None:
        root = 1 + normal * (1 / sqrt(9 * centre))
        log_cube = 3 * log(maximum(root, 0))
        log_chance = 0.5 * (normal * normal) + centre * (1 - root * root * root + log_cube)
        excess = exponential + log_chance
        drawn = log(centre) + log_cube - maximum(excess, 0) * (1 / shape)
        found.value = where(pending.value, drawn, found.value)
        pending.value &= excess < 0

    for normal, a, b in (z[:3], z[3:]):
        with program.when(any_lane(pending.value)):
            attempt(normal, 0.5 * (a * a + b * b))
    with program.when(any_lane(pending.value)):
        uniforms = Uniforms(frame, z)
        for _ in program.repeat(lambda: any_lane(pending.value)):
            attempt(uniforms.normal(), -log(uniforms.next()))
    return found.value


class _TwistedGamma:
    """Near the boost's law times exp(slope (g - 1) - curvature (g - 1)^2 / 2).

    With x = g / typical, a gamma variable y is mapped to g by (y / size)^power = x (1 - bend +
    bend x). That matches the peak and its width, and has the right tails at both ends. The power
    is 1 unless the data leave the boost far less room than its own law does.
    """

    def __init__(self, shape: Number, slope: Number, curvature: Number) -> None:
        self._shape, self._size = shape, (size := shape + _MATCHED_ABOVE)
        self._typical = _peak(shape, size, slope, curvature)
        sharpness = size + curvature * (self._typical * self._typical)
        self._bend = minimum(sqrt(sharpness * (1 / size)) - 1, _MOST_BENT)
        self._power = sqrt(minimum(((1 + _MOST_BENT) ** 2 * size + _DEEP) / sharpness, 1))

    def draw(self, log_y: Number, is_unguided: Number) -> tuple[Number, Weight]:
        """The boost, and the ratio of its own density to the twisted one."""
        shape, size, bend, power = self._shape, self._size, self._bend, self._power
        level, straight = log_y - log(size), 1 - bend
        mapped = exp(power * level)
        x = 2 * mapped / (straight + sqrt(straight * straight + 4 * bend * mapped))
        x = where(is_unguided, exp(log_y) / (shape * self._typical), x)
        stretch = straight + bend * x
        offset = log(stretch / self._typical)
        level = where(is_unguided, (log_y - log(shape) + offset) / power, level)
        boost = self._typical * x
        exponent = shape * (log(shape / size) + (power - 1) * level - offset - boost)
        return boost, Weight(exponent + size * exp(level), power * stretch / (stretch + bend * x))
