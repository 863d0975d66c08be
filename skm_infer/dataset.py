"""Data as inference sees them: numbers, in the order of a network's columns and inputs."""

from dataclasses import dataclass

import numpy as np

from skm_infer.errors import Source


@dataclass(frozen=True, eq=False)
class Experiment:
    """One independent series. Rows are sorted by time; replicates share a time."""

    name: str
    start: float  # when the initial state holds; at most times[0]
    times: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, columns), NaN where missing
    inputs: np.ndarray  # (rows, inputs), no gaps; the first row also holds from `start`
    lines: np.ndarray  # (rows,) each row's line in the file


@dataclass(frozen=True, eq=False)
class Dataset:
    """Every experiment of one table."""

    file: str
    columns: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    time_label: str = "time"
    first_date: str | None = None  # the ISO date of time 0, if the table gave dates

    def cell(self, line: int, columns: list[int]) -> Source:
        """The place of some of a row's cells, for a message."""
        names = " and ".join(f"'{self.columns[column]}'" for column in columns)
        return Source(self.file, line, element=f"column {names}" if names else None)
