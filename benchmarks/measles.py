"""The cost of one likelihood of fourteen years of measles in London, beside pypomp's.

    python benchmarks/measles.py [--quick] [--python PATH]

PATH is an interpreter that has pypomp, which ships the model and the data. Both take daily
chain-binomial steps at the estimates of He, Ionides and King (2010). The two models differ a
little, in the births and in the reports' density, and so do their log-likelihoods. Each particle
count gives a variance near 1, and the cost at exactly 1 is taken as the time times the variance.
Neither is charged for compiling, nor ours for the training that a fit does once.
"""

import json
import subprocess
import time
from pathlib import Path

import numpy as np
from common import SHARED, begin_beside_pypomp, command_line, print_table

from skm_infer.adaptation.training import trained
from skm_infer.codegen.compiler import compile_network
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.formats.model_file import read_model
from skm_infer.inference.evidence import log_mean
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import build_schedule
from skm_infer.likelihoods.streams import Purpose, new_stream
from skm_infer.study.binding import bind

CASE = SHARED / "gauntlet" / "large" / "london_measles"
HEADER = ["tool", "N", "log-likelihood", "variance", "CPU s", "CPU s at variance 1", "times ours"]
OURS, THEIRS = (40, 200), (4000, 20)  # particles and repeats
QUICK = (16, 3)
TRIALS = 16  # that train the filter

Measured = tuple[str, int, np.ndarray, float]  # a tool, its particles, log estimates and seconds


def ours(particles: int, repeats: int) -> Measured:
    study = bind(read_model(CASE / "model.rxn"), CASE / "data.csv")
    model = compile_network(study.network)
    schedule = build_schedule(model.structure, study.dataset, Target(DYNAMICS["binomial"], 1.0))
    point = np.array([prior.value for prior in model.priors])
    estimator = ParticleFilter.about(model, schedule, point, "guided", particles)
    stream = new_stream(1, Purpose.LIKELIHOOD)
    estimator = trained(estimator, np.tile(point, (TRIALS, 1)), new_stream(1, Purpose.PILOT))
    began = time.process_time()
    values = estimator.estimates(np.tile(point, (repeats, 1)), stream).values
    return "skm-infer", particles, values, (time.process_time() - began) / repeats


def theirs(python: str, particles: int, repeats: int) -> Measured:
    script = Path(__file__).with_name("pypomp_measles.py")
    found = json.loads(subprocess.check_output([python, script, str(particles), str(repeats)]))
    return f"pypomp {found['version']}", particles, np.array(found["values"]), found["seconds"]


def main() -> None:
    flags = begin_beside_pypomp(command_line(__doc__))
    runs = [ours(*QUICK if flags.quick else OURS)]
    runs.append(theirs(flags.python, *QUICK if flags.quick else THEIRS))
    costs = [seconds * values.var(ddof=1) for *_, values, seconds in runs]
    rows = [
        [tool, count, f"{log_mean(values)[0]:.1f}", cost / seconds, seconds, cost, cost / costs[0]]
        for (tool, count, values, seconds), cost in zip(runs, costs, strict=True)
    ]
    print_table("One likelihood of London measles", HEADER, rows)


if __name__ == "__main__":
    main()
