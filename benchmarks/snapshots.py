"""The time to fit a telegraph gene at rest, against the number of cells that were counted.

    python benchmarks/snapshots.py [--quick]

A fit is everything after the table has been read: binding, tuning, sampling and the run folder.
The whole command also starts Python, imports the libraries and reads the table.
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import PROJECT, begin, command_line, print_table, run_fit

import skm_infer
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reader import read_table
from skm_infer.formats.tables.roles import Wanted

MODEL = PROJECT / "model_library" / "telegraph" / "model.rxn"
TRUE = {"k_on": 0.6, "k_off": 1.2, "k_transcribe": 30}
CAUGHT = 0.9


def write_cells(path: Path, cells: int) -> None:
    """The stationary law is a Poisson whose mean has a beta distribution."""
    rng = np.random.default_rng(1)
    means = CAUGHT * TRUE["k_transcribe"] * rng.beta(TRUE["k_on"], TRUE["k_off"], cells)
    np.savetxt(path, rng.poisson(means), "%d", header="spots", comments="")


def measure(folder: Path, cells: int, seed: int) -> tuple[float, float, skm_infer.Run]:
    """CPU seconds to read the table and to fit it."""
    write_cells(data := folder / "cells.csv", cells)
    began = time.process_time()
    read_table(data, Wanted(("spots",), is_steady=True), TableOptions())
    reading, began = time.process_time() - began, time.process_time()
    out = folder / "run"
    run = skm_infer.fit(MODEL, data, seed=seed, jobs=1, quiet=True, out=out, overwrite=True)
    return reading, time.process_time() - began - reading, run


def rows(folder: Path, quick: bool) -> Iterator[list]:
    measure(folder, 100, 1)  # which imports and compiles
    first, model = 0.0, Path(shutil.copy(MODEL, folder))
    for cells in (1_000, 10_000) if quick else (1_000, 10_000, 100_000):
        found = [measure(folder, cells, seed) for seed in ((1,) if quick else (1, 2, 3))]
        reading, fitting, run = sorted(found, key=lambda each: each[1])[len(found) // 2]
        first = first or fitting
        error = max(abs(run.draws[k].mean() - x) / run.draws[k].std() for k, x in TRUE.items())
        whole = run_fit((model, folder / "cells.csv"), "--jobs", 1).cpu_seconds
        yield [cells, reading, fitting, fitting / first, whole, run.converged, error]


def main() -> None:
    flags = begin(command_line(__doc__))
    times = ["reading, s", "fit, s", "over the first", "whole command, s"]
    header = ["cells", *times, "converged", "worst error, sd"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("Snapshots of a telegraph gene", header, rows(Path(folder), flags.quick))


if __name__ == "__main__":
    main()
