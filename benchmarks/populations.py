"""How the cost of a hierarchical fit grows with the number of cells.

The library's cells that differ are simulated, 20 measurements each, and fitted with no flags. The
time is that of the whole command, and the ESS is the least among the shared parameters.
"""

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import PROJECT, begin, command_line, print_table, run_fit

import skm_infer

MODEL = PROJECT / "model_library" / "cells_that_differ" / "model.rxn"


def rows(folder: Path, sizes: tuple[int, ...]) -> Iterator[list]:
    files, first = (Path(shutil.copy(MODEL, folder)), folder / "cells.csv"), None
    for cells in (5, *sizes):
        table = skm_infer.simulate(MODEL, observe=True, until=20, every=1, runs=cells, seed=1)
        table[table["time"] > 0].to_csv(files[1], index=False)
        if cells not in sizes:  # this one fills the cache
            run_fit(files, "--jobs", 1, "--iterations", 10)
            continue
        process = run_fit(files, "--jobs", 1)
        summary = json.loads(process.output)
        shared = [row for name, row in summary["parameters"].items() if "[" not in name]
        ess = min(min(row["ess_bulk"], row["ess_tail"]) for row in shared)
        each, used = 1000 * process.cpu_seconds / ess, summary["settings"]
        first = first or each
        method = f"{used['dynamics']}, {used['filter']}"
        yield [cells, method, process.cpu_seconds, ess, each, each / first, process.megabytes]


def main() -> None:
    flags = begin(command_line(__doc__))
    header = ["cells", "method", "CPU s", "ESS", "ms an effective draw", "growth", "MB"]
    with tempfile.TemporaryDirectory() as folder:
        sizes = (10, 30) if flags.quick else (100, 1000)
        print_table("Cells that differ", header, rows(Path(folder), sizes))


if __name__ == "__main__":
    main()
