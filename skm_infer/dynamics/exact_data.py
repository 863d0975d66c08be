"""What observations without error require of the step that leads to them."""

from skm_infer.codegen.frame import Frame, Node, Vector
from skm_infer.dynamics import events
from skm_infer.dynamics.gaussian import Constraint
from skm_infer.tracing.values import where


def constraints(frame: Frame, node: Node, x: Vector, columns: list[int]) -> list[Constraint]:
    """What some exact columns, which are linear, require of a move from x."""
    means = [frame.system.exact_columns[column] for column in columns]
    after, moment = events.fire_timed(frame, node, x), events.moment_of(node)
    slopes = frame.jacobian(frame.system.slopes(means), after, moment)
    found = []
    for column, row, mean in zip(
        columns,
        events.slopes_before(frame, node, x, slopes),
        frame.evaluate(means, after, moment),
        strict=True,
    ):
        present = node["replicates"][column] > 0
        gap = where(present, node["means"][column] - mean, 0)
        found.append(Constraint([where(present, slope, 0) for slope in row], gap))
    return found
