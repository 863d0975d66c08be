"""The CPU time of one iteration: against the yardstick, and as the data grow.

python benchmarks/iteration.py [--quick]
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import Files, begin, command_line, fit, print_table, reference, run_fit, yardstick

import skm_infer

PARTICLES = 16
YARDSTICK_STEPS = 250
SETTINGS = {"dynamics": "cle", "dt": 0.2, "particles": PARTICLES, "rho": 0.99, "moves": "walk"}

# It neither dies out nor explodes, so a long series is as hard as a short one, step for step.
GENE = """
0 -> M : transcription
M -> M + P : translation
M -> 0 : 0.5
P -> 0 : decay
species M = 100, P = 200
param transcription = 50 ~ lognormal(4, 1)
param translation = 0.6 ~ lognormal(0, 1)
param decay = 0.3 ~ lognormal(-1, 1)
start 0
observe M ~ normal(M, 5)
observe P ~ normal(P, 5)
"""
DESIGNS = [(1, 50), (1, 500), (27, 50)]  # experiments, and observations in each


def microseconds(files: Files, filter: str, iterations: int) -> float:
    found = fit(files, filter=filter, iterations=iterations, chains=1, draws_only=True, **SETTINGS)
    return found.seconds / found.iterations * 1e6


def against_yardstick(quick: bool) -> list[float]:
    """The best of some rounds, in which the two take turns."""
    ours, theirs = [], []
    for _ in range(1 if quick else 3):
        ours.append(microseconds(reference("lv_sigma5"), "bridge", 1000 if quick else 50_000))
        nanoseconds = yardstick(5, PARTICLES, quick)["ns_per_particle_step"]
        theirs.append(nanoseconds * PARTICLES * YARDSTICK_STEPS / 1000)
    return [min(ours), min(theirs), min(ours) / min(theirs)]


def simulated(folder: Path, experiments: int, observations: int) -> Files:
    model, data = folder / "gene.rxn", folder / f"{experiments}_by_{observations}.csv"
    model.write_text(GENE)
    options = {"until": observations, "every": 1, "runs": experiments, "observe": True, "seed": 1}
    table = skm_infer.simulate(model, **options)
    table[table["time"] > 0].rename(columns={"run": "experiment"}).to_csv(data, index=False)
    return model, data


def scaling(folder: Path, quick: bool) -> Iterator[list]:
    first: list[float] = []
    for experiments, observations in DESIGNS:
        observations //= 10 if quick else 1
        files = simulated(folder, experiments, observations)
        iterations = 100 if quick else 2_000_000 // (experiments * observations)
        times = [microseconds(files, filter, iterations) for filter in ("bridge", "guided")]
        first = first or times
        process = run_fit(files, *(("--iterations", 100) if quick else ()))
        yield [
            experiments,
            observations,
            *(x for now, then in zip(times, first, strict=True) for x in (now, now / then)),
            process.megabytes,
            json.loads(process.output)["converged"],
        ]


def main() -> None:
    quick = begin(command_line(__doc__)).quick
    print_table(
        f"A CPMMH iteration: Lotka-Volterra, σ = 5, bridge, N = {PARTICLES}",
        ["skm-infer, µs", "yardstick, µs", "ratio"],
        [against_yardstick(quick)],
    )
    header = ["experiments", "observations in each", "bridge, µs", "ratio", "guided, µs", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            f"An iteration as the data grow: gene expression, N = {PARTICLES}",
            [*header, "a default fit's peak memory, MB", "converged"],
            scaling(Path(folder), quick),
        )


if __name__ == "__main__":
    main()
