"""The result of a simulation-based calibration (Talts and others, 2018)."""

import io
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from skm_infer.formats.tables.writer import write_csv
from skm_infer.results.charts import GREY, Band, Line, Panel, bars
from skm_infer.results.files import plain
from skm_infer.results.text import aligned, quoted, settings_lines, short
from skm_infer.results.uniformity import uniformity_p_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RANKED_DRAWS = 99  # so that a rank has 100 possible values
MOST_FAILED = 0.1  # the share of replicates beyond which the rest may be unrepresentative
_LEVEL = 0.01  # the chance that a correct method fails, over all parameters together


@dataclass(frozen=True, eq=False)
class Replicate:
    """One simulated data set's ranks, or else the reason that it has none."""

    ranks: np.ndarray | None = None  # (parameters,) how many draws lay below the true value
    converged: bool = False
    failure: str | None = None


class Calibration:
    """Ranks and their verdict. `print` gives the table, and `to_dict` its numbers."""

    def __init__(
        self,
        names: Sequence[str],
        replicates: Sequence[Replicate],
        settings: dict[str, Any],
        choices: dict[str, str],
    ) -> None:
        self._names, self._replicates = names, replicates
        self._settings, self._choices = settings, choices
        ranked = [each.ranks for each in replicates if each.ranks is not None]
        self._ranks = np.array(ranked, dtype=int).reshape(-1, len(names))
        self._failures = Counter(each.failure for each in replicates if each.ranks is None)
        self._unconverged = len(ranked) - sum(each.converged for each in replicates)
        self._threshold = _LEVEL / len(names)  # Bonferroni's correction
        self._p_values = np.full(len(names), np.nan)
        if ranked:
            self._p_values = uniformity_p_values(self._ranks, RANKED_DRAWS + 1, self._threshold)

    @property
    def passed(self) -> bool:
        """Whether the ranks are uniform, and enough of the replicates gave one."""
        return self._verdict()[0] == "pass"

    def to_dict(self) -> dict[str, Any]:
        """What `calibrate --json` prints."""
        verdict, reason = self._verdict()
        parameters = {
            name: {"p_value": p_value, "finding": self._finding(index), "ranks": ranks}
            for index, (name, p_value, ranks) in enumerate(
                zip(self._names, self._p_values, self._ranks.T, strict=True)
            )
        }
        return plain(
            {
                **{"verdict": verdict, "passed": self.passed, "reason": reason},
                **{"replicates": len(self._replicates), "failed": self._failures.total()},
                **{"failures": self._failures, "unconverged": self._unconverged},
                **{"largest_rank": RANKED_DRAWS, "threshold": self._threshold},
                **{"parameters": parameters, "settings": self._settings, "choices": self._choices},
            }
        )

    def plot(self, path: str | os.PathLike | None = None) -> "Figure":
        """Each parameter's rank histogram, over the band that holds about 99% of even ones."""
        from skm_infer.results.figures import draw_figure

        count = len(self._ranks)
        bins = 5 if count < 80 else 10 if count < 400 else 20
        edges, ends = np.linspace(0, RANKED_DRAWS + 1, bins + 1), np.array([0, RANKED_DRAWS + 1])
        mean = np.full(2, count / bins)
        reach = 2.58 * np.sqrt(mean * (1 - 1 / bins))
        even = (Band(ends, np.maximum(mean - reach, 0), mean + reach, GREY), Line(ends, mean, GREY))
        panels = [
            Panel(
                f"{name}: p = {short(p_value, 2)}",
                (*even, bars(edges, np.histogram(ranks, edges)[0])),
                "rank of the true value",
                "replicates",
            )
            for name, p_value, ranks in zip(self._names, self._p_values, self._ranks.T, strict=True)
        ]
        return draw_figure(panels, path)

    def __str__(self) -> str:
        rows = [
            [name, self._finding(index), short(self._p_values[index], 2)]
            for index, name in enumerate(self._names)
        ]
        counts = [
            f"{len(self._replicates)} replicates: {self._failures.total()} failed, and "
            f"{self._unconverged} were ranked although they had not converged",
            *(f"  {count} failed because {why}" for why, count in self._failures.most_common(5)),
        ]
        table = aligned([["parameter", "ranks", "p-value"], *rows], text_columns=2)
        blocks = [settings_lines(self._settings, self._choices), table, "\n".join(counts)]
        return "\n\n".join([*blocks, "{}: {}".format(*self._verdict())])

    __repr__ = __str__

    def _ranks_csv(self) -> bytes:
        """A row for every replicate, the failed ones too."""
        absent, stream = [None] * len(self._names), io.StringIO()
        rows = (
            [index, *(absent if each.ranks is None else each.ranks), each.converged, each.failure]
            for index, each in enumerate(self._replicates)
        )
        write_csv(stream, [".replicate", *self._names, ".converged", ".failure"], rows)
        return stream.getvalue().encode()

    def _verdict(self) -> tuple[str, str]:
        if self._failures.total() > MOST_FAILED * len(self._replicates):
            return "inconclusive", (
                "too many replicates failed for the rest to stand for the priors. Narrow the "
                "priors to values at which the model behaves as the real system might."
            )
        uneven = [
            n for n, p in zip(self._names, self._p_values, strict=True) if p < self._threshold
        ]
        if uneven:
            has_particles = (self._settings.get("particles") or 0) > 1
            return "fail", (
                f"the ranks of {quoted(uneven)} are not uniform, so posteriors computed this way "
                f"are off. Try a higher --target-ess{', or more --particles' * has_particles}."
            )
        shift = (3.3 + math.sqrt(math.log(len(self._names)))) / math.sqrt(len(self._ranks))
        return "pass", (
            f"the ranks are consistent with uniform. A bias under about {shift:.2g} posterior sd "
            "could have gone unseen with so many replicates."
        )

    def _finding(self, index: int) -> str:
        """The larger of the departures in mean and in spread, each in its standard errors."""
        if not self._p_values[index] < self._threshold:
            return "uniform" if len(self._ranks) else "none"
        centred = 2 * (self._ranks[:, index] + 0.5) / (RANKED_DRAWS + 1) - 1
        shift = math.sqrt(3) * centred.mean()
        excess = math.sqrt(5) * (1.5 * (centred**2).mean() - 0.5)
        if abs(shift) >= abs(excess) or abs(centred.mean()) > 0.5:
            return f"the posterior lies too {'low' if shift > 0 else 'high'}"
        return f"the posterior is too {'narrow' if excess > 0 else 'wide'}"
