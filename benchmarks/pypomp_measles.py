"""pypomp's filter on its own model of measles in London. `measles.py` runs this.

    python pypomp_measles.py PARTICLES REPEATS

It prints the log estimates and the CPU seconds of one, as JSON. It runs on one core, so that no
thread spins, and compiling is left out of the time.
"""

import json
import os
import sys
import time

if hasattr(os, "sched_setaffinity"):  # before JAX sizes its thread pools
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import pypomp
from pypomp.models import UKMeasles

jax.config.update("jax_threefry_partitionable", False)  # the faster generator on a CPU

# The estimates of He, Ionides and King (2010), in years.
RATES = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "mu": 0.02, "iota": 2.9, "alpha": 0.976}
SHARES = {"amplitude": 0.554, "cohort": 0.557, "rho": 0.488, "psi": 0.116, "sigmaSE": 0.0878}
START = {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97}


def main(particles: int, repeats: int) -> None:
    model = UKMeasles.pomp("London", pypomp.PompParameters(RATES | SHARES | START), model="001")

    def estimate(seed: int) -> float:
        model.pfilter(J=particles, key=jax.random.key(seed))
        return float(model.results_history[-1].logLiks.values.item())

    values = [estimate(0)]
    began = time.process_time()
    values += map(estimate, range(1, repeats))
    seconds = (time.process_time() - began) / (repeats - 1)
    print(json.dumps({"version": pypomp.__version__, "values": values, "seconds": seconds}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
