"""A forecast's intervals, as a table and as charts."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from skm_infer.dataset import Dataset, date_after
from skm_infer.formats.tables.writer import write_csv
from skm_infer.results.charts import BLUE, GREEN, ORANGE, Mark, Panel, fan, spread
from skm_infer.results.posterior import MANY_EXPERIMENTS, QUANTILES, Series, pooled, quantiles
from skm_infer.results.views import data_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

NEW = "(new)"  # an experiment that is not in the data
_DRAWN_OF_MANY = 6  # experiments, the new one among them
_MOST_DERIVED_PANELS = 12  # an SBML model may have hundreds of assignment rules


@dataclass(frozen=True, eq=False)
class Outlook:
    """One experiment's future. Its quantities are the columns, the states and the `let`s."""

    name: str
    past: Series | None  # a new experiment has none
    times: np.ndarray
    statistics: dict[str, np.ndarray]  # each (times, quantities)
    lowest: np.ndarray  # (runs, states) over the times
    is_due: np.ndarray  # (times, columns) a column that counts over a span skips rows

    def rows(self, quantity: int) -> np.ndarray:
        """Whether the quantity has a value at each time."""
        is_column = quantity < self.is_due.shape[1]
        return self.is_due[:, quantity] if is_column else np.ones(len(self.times), bool)


class Forecast:
    """Intervals for new observations, the states and the reported `let`s. `predict` makes one."""

    def __init__(
        self,
        outlooks: Sequence[Outlook],
        dataset: Dataset,
        state_names: Sequence[str],
        varying_names: Sequence[str],
    ) -> None:
        self._outlooks = outlooks
        self._dataset = dataset
        self._quantities = [
            *(("observation", name) for name in dataset.columns),
            *(("state", name) for name in state_names),
            *(("derived", name) for name in varying_names),
        ]
        self._first_derived = len(self._quantities) - len(varying_names)

    def table(self) -> "DataFrame":
        """A row for each time and quantity, with the mean, the sd and five quantiles."""
        from pandas import DataFrame

        return DataFrame(list(self._rows()))

    def write_csv(self, stream: TextIO) -> None:
        """Write `table` to an open text file."""
        write_csv(stream, list(next(self._rows())), (row.values() for row in self._rows()))

    def plot(self, path: str | os.PathLike | None = None) -> "Figure":
        """The forecast, in orange, after the data and the smoothed states."""
        from skm_infer.results.figures import draw_figure

        count = min(len(self._quantities), self._first_derived + _MOST_DERIVED_PANELS)
        shown = self._outlooks
        if len(shown) >= MANY_EXPERIMENTS:
            shown = [shown[k] for k in spread(len(shown), _DRAWN_OF_MANY)]
            logging.getLogger(__name__).info("the plot shows %d of the experiments", len(shown))
        # Observations come first, so that a plot cut short still has every experiment's.
        return draw_figure([self._panel(o, i) for i in range(count) for o in shown], path)

    def __repr__(self) -> str:
        return f"<Forecast until {self._outlooks[0].times[-1]:g}>"

    def _repr_html_(self) -> str:
        return self.table().to_html(index=False, max_rows=20)

    def _rows(self) -> Iterator[dict[str, Any]]:
        for outlook in self._outlooks:
            has_value = list(map(outlook.rows, range(len(self._quantities))))
            for k, time in enumerate(outlook.times.tolist()):
                place = self._place(outlook.name, time)
                for index, (kind, name) in enumerate(self._quantities):
                    numbers = {key: float(v[k, index]) for key, v in outlook.statistics.items()}
                    if has_value[index][k]:
                        yield place | {"kind": kind, "name": name} | numbers

    def _place(self, experiment: str, time: float) -> dict[str, Any]:
        place: dict[str, Any] = {"time": time}
        if len(self._dataset.experiments) > 1 or self._outlooks[-1].past is None:
            place = {"experiment": experiment} | place
        if self._dataset.first_date is not None:
            place["date"] = date_after(self._dataset.first_date, time)
        return place

    def _panel(self, outlook: Outlook, index: int) -> Panel:
        kind, name = self._quantities[index]
        past, state = outlook.past, index - len(self._dataset.columns)
        rows = outlook.rows(index)
        times, derived = outlook.times[rows], index - self._first_derived
        bands = np.stack([outlook.statistics[key][rows, index] for key in QUANTILES])
        marks: tuple[Mark, ...]
        if past is None:
            marks = ()
        elif kind == "observation":
            fitted = quantiles(pooled(past.predicted)[..., index])
            marks = (*fan(past.data_times, fitted, BLUE), *data_points(past, index))
        else:
            is_state = kind == "state"
            paths, column = (past.states, state) if is_state else (past.varying, derived)
            smoothed = quantiles(pooled(paths[..., column]))
            marks = fan(past.path_times, smoothed, GREEN)
        title = f"{name} ({kind})" + (f" · {outlook.name}" if len(self._outlooks) > 1 else "")
        return Panel(title, (*marks, *fan(times, bands, ORANGE)), self._dataset.time_label)
