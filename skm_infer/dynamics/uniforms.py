"""More random numbers than a step's innovations hold, hashed from their bits."""

import math

from skm_infer.codegen.frame import Frame, Vector
from skm_infer.tracing.program import external
from skm_infer.tracing.special import log
from skm_infer.tracing.values import INTEGER, Number, from_bits, sqrt, to_bits


class Uniforms:
    """A SplitMix64 stream for each lane, seeded by the bits of some innovations."""

    def __init__(self, frame: Frame, seeds: Vector) -> None:
        seed = 0
        for innovation in seeds:
            seed = _mix(seed ^ to_bits(innovation))
        self._counter = frame.program.cell(seed, INTEGER)

    def next(self) -> Number:
        """Strictly between 0 and 1."""
        self._counter.value += 0x9E3779B97F4A7C15 - 2**64
        one_to_two = from_bits((_mix(self._counter.value) >> 12) | 0x3FF0000000000000)
        return one_to_two - (1 - 2.0**-53)

    def normal(self) -> Number:
        """By the transform of Box and Muller."""
        return sqrt(-2 * log(self.next())) * external("cos", 2 * math.pi * self.next())


def _mix(bits: Number) -> Number:
    bits = (bits ^ (bits >> 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    bits = (bits ^ (bits >> 27)) * (0x94D049BB133111EB - 2**64)
    return bits ^ (bits >> 31)
