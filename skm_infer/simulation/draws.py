"""Random assignments, as the simulators' engine calls them: each family's own traced quantile."""

import numpy as np

from skm_infer.codegen.calling import Binding
from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.compiler import TracedModel
from skm_infer.codegen.frame import Frame
from skm_infer.distributions.families import of_counts
from skm_infer.network.model import Law, Network
from skm_infer.tracing.values import equal

_HOST = TracedModel(Network((), ()))  # the code needs nothing of a network


def bind_draws(laws: list[Law | None], drawn: np.ndarray) -> Binding:
    """A call's argument is the place of a law. `drawn` holds a normal and then its arguments."""
    shapes = tuple((k, law.family, len(law.arguments)) for k, law in enumerate(laws) if law)
    return Binding(_HOST.compile(_draw, shapes), {Slot.PARTICLES: drawn})


def _draw(frame: Frame, shapes: tuple[tuple[int, str, int], ...]) -> None:
    drawn = frame.array(Slot.PARTICLES)
    for place, family, size in shapes:
        with frame.program.when(equal(frame.argument, place)):
            arguments = [drawn[1 + k] for k in range(size)]
            drawn[0] = of_counts(family, arguments).from_normal(drawn[0])
