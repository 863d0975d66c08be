"""The initial state, as a function of one standard normal for each uncertain state."""

from skm_infer.codegen.frame import Frame, Node, Vector
from skm_infer.distributions.families import of_counts
from skm_infer.dynamics import events
from skm_infer.network.model import Law
from skm_infer.tracing.matrices import Matrix
from skm_infer.tracing.values import nearest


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

    def linearised(self, about: Vector) -> tuple[Vector, Matrix]:
        """m and G such that the state is near m + G z, for z near a point.

        The slopes are secants, wide enough to span the steps of a discrete distribution.
        """
        frame = self._frame
        low, high = (self._unbounded([z + offset for z in about]) for offset in (-0.5, 0.5))
        mean = list(low)
        noise = [[0] * len(frame.system.uncertain) for _ in mean]
        for j, i in enumerate(frame.system.uncertain):
            noise[i][j] = high[i] - low[i]
            mean[i] = 0.5 * (low[i] + high[i]) - noise[i][j] * about[j]
        return mean, frame.algebra.matrix(noise)

    def _unbounded(self, z: Vector) -> Vector:
        frame, normals = self._frame, iter(z)
        x = []
        for initial in frame.system.initials:
            if isinstance(initial, Law):
                arguments = frame.evaluate(initial.arguments, [], self._moment)
                x.append(of_counts(initial.family, arguments).from_normal(next(normals)))
            else:
                x += frame.evaluate([initial], [], self._moment)
        return x
