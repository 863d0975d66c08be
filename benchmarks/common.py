"""What the benchmarks share: the reference files, the ways of measuring, and the tables."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.compiler import compile_network
from skm_infer.formats.model_file import read_model
from skm_infer.inference.outcome import Outcome
from skm_infer.inference.run import sample
from skm_infer.mcmc.diagnostics import diagnose
from skm_infer.study.binding import bind

PROJECT = Path(__file__).resolve().parents[1]
SHARED = PROJECT.parent / "shared"
NOISE_SDS = (1, 5, 10)  # of the three Lotka-Volterra data sets

Files = tuple[Path, Path]  # a model and its data

# A child's peak memory counts from its parent's, so a small process stands between the two.
_ACCOUNTANT = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


def command_line(description: str) -> argparse.ArgumentParser:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=formatter)
    parser.add_argument("--quick", action="store_true", help="short runs, to check the script")
    return parser


def begin(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the flags and name the hardware, or skip the benchmark if its files are absent."""
    flags = parser.parse_args()
    if not SHARED.is_dir():
        skip("the folder ../shared, with the reference files and the yardstick, is absent")
    print(f"{_processor()}, {os.cpu_count()} cores, Python {platform.python_version()}.")
    if flags.quick:
        print("These runs are too short to measure anything.")
    return flags


def begin_beside_pypomp(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Likewise, with the flag that names an interpreter which has pypomp."""
    parser.add_argument("--python", default=sys.executable, metavar="PATH")
    flags = begin(parser)
    if subprocess.run([flags.python, "-c", "import pypomp"], capture_output=True).returncode:
        skip(f"{flags.python} cannot import pypomp; install it, or give another --python")
    return flags


def skip(reason: str) -> None:
    print(f"Skipped: {reason}.")
    sys.exit(0)


def reference(name: str) -> Files:
    return SHARED / "reference" / f"{name}.rxn", SHARED / "reference" / f"{name}.csv"


def yardstick(noise_sd: int, particles: int, quick: bool) -> dict[str, Any]:
    """The figures of the paper's method in C, on one Lotka-Volterra set."""
    if shutil.which("cc") is None:
        skip("the yardstick needs a C compiler called cc")
    script, data = SHARED / "yardstick" / "lv_native.py", reference(f"lv_sigma{noise_sd}")[1]
    arguments = [script, data, noise_sd, particles, 3000 if quick else 100_000]
    return json.loads(subprocess.check_output([sys.executable, *map(str, arguments)]))


def measure_y(quick: bool) -> float:
    """The unit of efficiency: the yardstick's ESS per second at noise sd 1 with 8 particles."""
    y = np.median([yardstick(1, 8, quick)["min_ess_per_second"] for _ in range(1 if quick else 3)])
    print(f"Y, the yardstick at σ = 1 and N = 8, is {y:,.0f} effective draws a CPU second.")
    return float(y)


def least_ess(draws: np.ndarray) -> float:
    """Over the bulk and tails of every parameter in (chains, draws, parameters)."""
    found = diagnose(draws)
    return float(np.nan_to_num([found["ess_bulk"], found["ess_tail"]]).min())


@dataclass(frozen=True)
class Fit:
    """A run of the sampler on one thread."""

    outcome: Outcome
    ess: float
    tuning_seconds: float  # of CPU time: all but the kept iterations and the compiling

    @property
    def seconds(self) -> float:
        return self.outcome.seconds["sample"]

    @property
    def iterations(self) -> int:
        return self.outcome.settings["iterations"] * self.outcome.settings["chains"]

    @property
    def ess_per_second(self) -> float:
        return self.ess / self.seconds

    @property
    def method(self) -> str:
        return method_of(self.outcome.settings)


def method_of(settings: Mapping[str, Any]) -> str:
    forms = {
        "dynamics": "{}",
        "dt": "dt {:.3g}",
        "filter": "{}",
        "particles": "N {}",
        "rho": "ρ {:g}",
    }
    return ", ".join(
        forms[name].format(settings[name]) for name in forms if settings[name] is not None
    )


def fit(files: Files, seed: int = 1, **settings: Any) -> Fit:
    """`settings` are the fields of a `Request`."""
    study = bind(read_model(files[0]), files[1])
    model, request = compile_network(study.network), Request(seed, **settings)
    clock, cpu = time.perf_counter(), time.process_time()
    outcome = sample(model, study.dataset, request, Threads(1), Monitor())
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    compiling = outcome.seconds["compile"] * cpu / clock  # it is reported by the clock
    return Fit(outcome, least_ess(outcome.draws), cpu - compiling - outcome.seconds["sample"])


def typical_fit(files: Files, quick: bool, **settings: Any) -> Fit:
    """The median in efficiency of three seeds."""
    if quick:
        return fit(files, **settings | {"iterations": 100, "chains": 1})
    fits = [fit(files, seed, **settings) for seed in (1, 2, 3)]
    return sorted(fits, key=lambda each: each.ess_per_second)[1]


@dataclass(frozen=True)
class Process:
    """A finished command, and what it cost."""

    output: str
    messages: str
    clock_seconds: float
    cpu_seconds: float
    megabytes: float


def run_process(arguments: Sequence[object], environment: Mapping[str, str] = {}) -> Process:
    """Run Python with some arguments. Status 3, a fit that has not converged, is no failure."""
    command = [sys.executable, "-c", _ACCOUNTANT, sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env={**os.environ, **environment}, capture_output=True, text=True
    )
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    clock, cpu, memory = map(float, done.stderr.splitlines()[-1].split())
    megabytes = memory / (2**20 if sys.platform == "darwin" else 2**10)
    return Process(done.stdout, done.stderr, clock, cpu, megabytes)


def run_fit(files: Files, *flags: object, environment: Mapping[str, str] = {}) -> Process:
    """A whole `skm-infer fit --json`. Its run folder goes beside the model."""
    out = ["--out", files[0].with_suffix(".run"), "--overwrite"]
    fixed = ["-m", "skm_infer", "fit", *files, "--seed", 1, "--json", *out]
    return run_process([*fixed, *flags], environment)


def ratio(speed: float, other: float) -> float | None:
    """None against a chain that never moved."""
    return speed / other if other else None


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
