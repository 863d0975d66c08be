"""Whole commands, from start to exit, against importing the libraries that they rest on.

    python benchmarks/start_up.py [--quick]

It uses a cache of its own, which starts empty, and leaves the user's alone.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import Process, begin, command_line, print_table, reference, run_fit, run_process
from networks import reaction_list, write_network

IMPORT = "import numba, sympy, scipy.stats, xarray, matplotlib.pyplot"


def median(processes: list[Process]) -> Process:
    return sorted(processes, key=lambda process: process.cpu_seconds)[len(processes) // 2]


def fit_edited(folder: Path, edit: int) -> Process:
    """Each edit changes a hazard, so none of the model's kernels is in the cache."""
    original, data = reference("lv_sigma10")
    model = folder / "edited.rxn"
    model.write_text(original.read_text().replace(": c1", f": {1 + edit / 100} * c1", 1))
    return run_fit((model, data), environment={"SKM_INFER_CACHE": str(folder / "cache")})


def start_up(folder: Path, rounds: int) -> tuple[Process, Process, Process]:
    """The import, the first fit and a later one. They take turns, as a machine's speed drifts."""
    imports, fits = [], []
    for edit in range(1 + rounds):
        imports.append(run_process(["-c", IMPORT]))
        fits.append(fit_edited(folder, edit))
    return median(imports), fits[0], median(fits[1:])


def start_up_rows(baseline: Process, first: Process, edited: Process) -> Iterator[list]:
    def row(title: str, process: Process) -> list:
        cpu, clock = process.cpu_seconds, process.clock_seconds
        ratios = cpu / baseline.cpu_seconds, clock / baseline.clock_seconds
        return [title, cpu, ratios[0], clock, ratios[1], "compiling" in process.messages]

    yield row(f'`python -c "{IMPORT}"`', baseline)
    yield row("the first fit, with an empty cache", first)
    yield row("a fit of a just-edited file", edited)


def network_rows(folder: Path, baseline: Process, quick: bool) -> Iterator[list]:
    """The loops that all models share are in the cache by now."""
    for size in [(5, 10, 2)] if quick else [(20, 40, 8), (20, 40, 18), (20, 40, 40)]:
        files = write_network(folder / "network", *size)
        flags = ("--iterations", 100) if quick else ()
        process = run_fit(files, *flags, environment={"SKM_INFER_CACHE": str(folder / "cache")})
        summary = json.loads(process.output)
        ess = min(
            p[k] or 0 for p in summary["parameters"].values() for k in ("ess_bulk", "ess_tail")
        )
        seconds, found = summary["seconds"], summary["parameters"]
        true = {f"k{j + 1}": k for j, (_, k) in enumerate(reaction_list(*size[:2], seed=1))}
        covered = [p["q5"] <= true[name] <= p["q95"] for name, p in found.items()]
        yield [
            *size,
            seconds["compile"],
            seconds["compile"] / baseline.clock_seconds,
            summary["converged"],
            ess / seconds["sample"],
            f"{sum(covered)} of {len(covered)}",
            process.cpu_seconds,
            process.cpu_seconds / baseline.cpu_seconds,
            process.megabytes,
        ]


def main() -> None:
    quick = begin(command_line(__doc__)).quick
    sizes = ["species", "reactions", "estimated"]
    whole = ["true values in the 90% intervals", "CPU s", "times the import", "peak MB"]
    with tempfile.TemporaryDirectory() as folder:
        baseline, first, edited = start_up(Path(folder), 1 if quick else 5)
        print_table(
            "A whole default fit of Lotka-Volterra, σ = 10",
            ["command", "CPU s", "ratio", "clock s", "ratio", "says it is compiling"],
            start_up_rows(baseline, first, edited),
        )
        print_table(
            "A generated network with 3 species observed",
            [*sizes, "compiling, s", "times the import", "converged", "ESS/s", *whole],
            network_rows(Path(folder), baseline, quick),
        )


if __name__ == "__main__":
    main()
