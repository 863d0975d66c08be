"""pypomp and the yardstick beside the default fit, on the three Lotka-Volterra sets.

    python benchmarks/peers.py [--quick] [--python PATH]

PATH is an interpreter that has pypomp. All three sample the same CLE with dt = 0.2, and only
their kept iterations are timed. pypomp is handed the posterior's mean and covariance for its
start and its random walk. Each peer is run with several particle counts, and its best is shown.
"""

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import (
    NOISE_SDS,
    Fit,
    begin_beside_pypomp,
    command_line,
    least_ess,
    print_table,
    ratio,
    reference,
    typical_fit,
    yardstick,
)

HEADER = ["σ", "tool", "N", "ESS/s", "skm-infer over this", "gap between means, posterior sd"]


def pypomp_runs(python: str, noise_sd: int, draws: np.ndarray, quick: bool) -> list[dict]:
    """`draws` are ours, of the log rate constants."""
    task = {
        "data": str(reference(f"lv_sigma{noise_sd}")[1]),
        "noise_sd": noise_sd,
        "mean": draws.mean(axis=0).tolist(),
        "covariance": np.cov(draws.T).tolist(),
        "variances": [3.0] if quick else [1.5, 3.0],
        "seconds": 1 if quick else 50 if noise_sd == 1 else 15,
    }
    script = Path(__file__).with_name("pypomp_lotka_volterra.py")
    return json.loads(subprocess.check_output([python, script, json.dumps(task)]))


def compared(noise_sd: int, ours: Fit, python: str, quick: bool) -> Iterator[list]:
    draws = np.log(np.concatenate(ours.outcome.draws))

    def row(tool: str, particles: int, speed: float, mean: np.ndarray) -> list:
        gap = np.max(np.abs(mean - draws.mean(axis=0)) / draws.std(axis=0))
        return [noise_sd, tool, particles, speed, ratio(ours.ess_per_second, speed), gap]

    yield row("skm-infer", ours.outcome.settings["particles"], ours.ess_per_second, draws.mean(0))

    runs = [yardstick(noise_sd, count, quick) for count in ((8,) if quick else (8, 16, 32))]
    best = max(runs, key=lambda run: run["min_ess_per_second"])
    yield row("yardstick", best["particles"], best["min_ess_per_second"], best["mean_log_c"])

    runs = pypomp_runs(python, noise_sd, draws, quick)
    speeds = [least_ess(np.array(run["draws"])) / run["seconds"] for run in runs]
    best = runs[np.argmax(speeds)]
    yield row(best["tool"], best["particles"], max(speeds), np.mean(best["draws"], axis=(0, 1)))


def rows(python: str, quick: bool) -> Iterator[list]:
    for noise_sd in NOISE_SDS:
        ours = typical_fit(reference(f"lv_sigma{noise_sd}"), quick, dynamics="cle", dt=0.2)
        yield from compared(noise_sd, ours, python, quick)


def main() -> None:
    flags = begin_beside_pypomp(command_line(__doc__))
    print_table("Least ESS per CPU second", HEADER, rows(flags.python, flags.quick))


if __name__ == "__main__":
    main()
