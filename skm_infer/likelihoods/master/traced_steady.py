"""Traced code for the stationary law that a distribution over a box leads to.

That is the limit of p e (e I - Q)^-1 as e falls to 0, whether or not every cell can be reached
from every other. Gaussian elimination keeps within the band of Q. Each pivot is found as a sum of
rates and not as a difference (Grassmann, Taksar and Heyman 1985), so nothing cancels, and e can be
so small that it has no effect. A jump out of the box does not happen.
"""

from collections.abc import Iterator

from skm_infer.codegen.frame import Frame
from skm_infer.likelihoods.master.task import TINY, Task, flushed
from skm_infer.tracing.program import Memory
from skm_infer.tracing.values import INTEGER, LANES, Number, Value, maximum, minimum

_SLOWEST = 1e-40  # e, over the fastest rate


def settle(frame: Frame, jumps: int) -> None:
    """Replace the vector at `target`. That at `source`, and the band at `spare`, are zeros."""
    task, program = Task(frame), frame.program
    band, vector, size = _Band(frame, task), task.array("target"), task["size"]
    band.fill(jumps, len(frame.system.bursts))
    band.factor(least := _SLOWEST * task["fastest"])
    with program.when(task["backward"] <= 0):
        for k in program.loop(0, size):
            vector[k] = here = flushed(vector[k] / band.row(k)[k])
            for i in band.after(k, task["above"]):
                vector[i] += here * band.row(k)[i]
        for k in program.loop(size - 1, -1, -1):
            here = flushed(vector[k])
            for i in band.before(k, task["below"]):
                vector[i] += here * band.row(k)[i]
    with program.when(task["backward"] > 0):
        for k in program.loop(0, size):
            for i in band.before(k, task["below"]):
                vector[k] += band.row(k)[i] * vector[i]
        for k in program.loop(size - 1, -1, -1):
            for i in band.after(k, task["above"]):
                vector[k] += band.row(k)[i] * vector[i]
            vector[k] /= band.row(k)[k]
    for k in program.loop(0, size):
        vector[k] = flushed(vector[k] * least)


class _Band:
    """The rates from each cell to those from `below` before it to `above` after it."""

    def __init__(self, frame: Frame, task: Task) -> None:
        self._program, self._task = frame.program, task
        self._size, self._below, self._above = task["size"], task["below"], task["above"]
        self._entries = task.array("spare")

    def row(self, cell: Number, varying: bool = False) -> Memory:
        """Indexed by cell. It is followed by `LANES` zeros."""
        width = self._below + 1 + self._above + LANES
        return self._entries.at(cell * (width - 1) + self._below, varying=varying)

    def before(self, cell: Number, reach: Number) -> Iterator[Value]:
        return self._program.loop(maximum(cell - reach, 0), cell)

    def after(self, cell: Number, reach: Number, step: int = 1) -> Iterator[Value]:
        return self._program.loop(cell + 1, minimum(cell + reach + 1, self._size), step)

    def fill(self, jumps: int, bursts: int) -> None:
        task, program = self._task, self._program
        for j in range(jumps - 2 * bursts, jumps, 2):
            self._fill_burst(j)
        for j in range(jumps - 2 * bursts):
            shift = task.array("shifts", INTEGER)[j]
            rates = task.array("rates").at(j * task["stride"] + shift)
            for cell in program.loop(0, self._size):
                self.row(cell)[cell + shift] += rates[cell]
        sources, targets = (task.array(name, INTEGER) for name in ("link_sources", "link_targets"))
        for link in program.loop(0, task["links"]):
            self.row(sources[link])[targets[link]] += task.array("link_rates")[link]

    def _fill_burst(self, jump: int) -> None:
        task, program, shifts = self._task, self._program, self._task.array("shifts", INTEGER)
        begins, goes_on = (task.array("rates").at(j * task["stride"]) for j in (jump, jump + 1))
        there, rate = program.cell(0, INTEGER, varying=False), program.cell(0, varying=False)
        for cell in program.loop(0, self._size):
            there.value = cell + shifts[jump]
            rate.value = begins[there.value]
            for _ in program.repeat(lambda: rate.value > TINY):
                self.row(cell)[there.value] += rate.value
                there.value += shifts[jump + 1]
                rate.value *= goes_on[there.value]

    def factor(self, least: Number) -> None:
        """Leave the multipliers to the left of the diagonal, and the pivots on it."""
        program, excess = self._program, self._task.array("source")
        for k in program.loop(0, self._size):
            own = excess[k] + least
            total = program.cell(own, varying=False)
            for i in self.after(k, self._above):
                total.value += self.row(k)[i]
            self.row(k)[k] = pivot = total.value
            inverse = 1 / pivot
            for i in self.after(k, self._below):
                self.row(i)[k] = share = flushed(self.row(i)[k] * inverse)
                with program.when(share > 0):
                    excess[i] += share * own
                    for first in self.after(k, self._above, LANES):
                        self.row(i, True)[first] += share * self.row(k, True)[first]
