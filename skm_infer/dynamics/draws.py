"""Random assignments in events, as at cell division."""

from skm_infer.codegen.frame import Frame, Moment, Vector
from skm_infer.distributions.families import of_counts
from skm_infer.dynamics.uniforms import Uniforms
from skm_infer.network.model import Event
from skm_infer.tracing.values import Number, any_lane


class Draws:
    """Those on the way to one node, from a standard normal for each of `System.draws`.

    A timed event fires at most once, and takes its own. Any other takes numbers hashed from them.
    """

    def __init__(self, frame: Frame, innovations: Vector) -> None:
        self._frame, self._stream = frame, Uniforms(frame, innovations)
        pairs = zip(frame.system.draws, innovations, strict=True)
        self._own = {(id(event), name): z for (event, name, _), z in pairs}

    def __call__(self, event: Event, name: str, fires: Number, x: Vector, moment: Moment) -> Number:
        """A state's new value, in the lanes where the event fires."""
        frame, law = self._frame, dict(event.draws)[name]
        found = frame.program.cell(0)
        with frame.program.when(any_lane(fires)):
            z = self._own[id(event), name] if event.condition is None else self._stream.normal()
            arguments = frame.evaluate(law.arguments, x, moment)
            found.value = of_counts(law.family, arguments).from_normal(z)
        return found.value
