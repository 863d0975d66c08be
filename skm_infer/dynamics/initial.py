"""The initial state, as a function of one standard normal for each uncertain state."""

import math

from skm_infer.codegen.frame import Frame, Node, Vector
from skm_infer.distributions.base import Distribution
from skm_infer.distributions.families import of_counts
from skm_infer.dynamics import events
from skm_infer.network.model import Law
from skm_infer.tracing.matrices import Matrix
from skm_infer.tracing.values import Value, nearest

_TANGENT = 0.01  # the width of a secant that serves as one, in sds


class Start:
    """The initial state of the experiment that begins at a node."""

    def __init__(self, frame: Frame, node: Node) -> None:
        self._frame, self._moment = frame, events.moment_of(node)

    def state(self, z: Vector, whole: bool = False) -> Vector:
        """Species are at least 0, and whole if `whole`, but for constants that do not react."""
        system, x = self._frame.system, self._unbounded(z)
        for i, initial in enumerate(system.initials):
            is_constant = not isinstance(initial, Law) and initial.is_number
            if whole and system.is_species[i] and (system.reacts[i] or not is_constant):
                x[i] = nearest(x[i])
        return self._frame.at_least(x, 0)

    def linearised(self, about: Vector, is_local: bool = True) -> tuple[Vector, Matrix]:
        """m and G such that the state is near m + G z, for z near a point.

        The slopes are secants over one sd, which spans the steps of a discrete distribution. Where
        `is_local`, those of a continuous one are tangents, as data may leave it far less room.
        """
        frame, uncertain = self._frame, self._frame.system.uncertain
        widths = [_TANGENT if is_local and not self.is_discrete(i) else 1 for i in uncertain]
        low, high = (
            self._unbounded([z + side * width for z, width in zip(about, widths, strict=False)])
            for side in (-0.5, 0.5)
        )
        mean = list(low)
        noise = [[0] * len(uncertain) for _ in mean]
        for j, i in enumerate(uncertain):
            noise[i][j] = (high[i] - low[i]) * (1 / widths[j])
            mean[i] = 0.5 * (low[i] + high[i]) - noise[i][j] * about[j]
        return mean, frame.algebra.matrix(noise)

    def is_discrete(self, position: int) -> bool:
        """Whether a state is drawn from a distribution of counts."""
        initial = self._frame.system.initials[position]
        return isinstance(initial, Law) and self._distribution(initial).is_discrete

    @property
    def is_bounded(self) -> bool:
        """Whether some state is drawn from between two bounds, at which it stops following z."""
        laws = (initial for initial in self._frame.system.initials if isinstance(initial, Law))
        return any(
            all(
                isinstance(end, Value) or math.isfinite(end)
                for end in self._distribution(law).bounds
            )
            for law in laws
        )

    def _distribution(self, law: Law) -> Distribution:
        return of_counts(law.family, self._frame.evaluate(law.arguments, [], self._moment))

    def _unbounded(self, z: Vector) -> Vector:
        frame, normals = self._frame, iter(z)
        x = []
        for initial in frame.system.initials:
            if isinstance(initial, Law):
                x.append(self._distribution(initial).from_normal(next(normals)))
            else:
                x += frame.evaluate([initial], [], self._moment)
        return x
