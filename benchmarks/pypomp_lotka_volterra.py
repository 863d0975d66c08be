"""pypomp's PMMH on a Lotka-Volterra set. `peers.py` runs this, with a task and a reply in JSON.

It is written for speed: a vectorised step with two normals, single precision, chains side by
side where particles are few, one core so that no thread spins, and no compiling in the time.
"""

import json
import os
import sys
import time

if hasattr(os, "sched_setaffinity"):  # before JAX sizes its thread pools
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pypomp

jax.config.update("jax_threefry_partitionable", False)  # the faster generator on a CPU

NAMES = ["log_c1", "log_c2", "log_c3"]
STEPS = 5  # between observations
PILOT_REPEATS = 60


def rinit(theta_, key, covars, t0):
    return {"X1": 100.0, "X2": 100.0}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    prey, predators = jnp.maximum(X_["X1"], 0), jnp.maximum(X_["X2"], 0)
    c1, c2, c3 = (jnp.exp(theta_[name]) * dt for name in NAMES)
    births, meals, deaths = c1 * prey, c2 * prey * predators, c3 * predators
    first = jnp.sqrt(births + meals + 1e-20)  # the Cholesky factor of the step's covariance
    shared = -meals / first
    second = jnp.sqrt(jnp.maximum(meals + deaths - shared**2, 0))
    z = jax.random.normal(key, (2, *prey.shape))
    return {
        "X1": X_["X1"] + births - meals + first * z[0],
        "X2": X_["X2"] + meals - deaths + shared * z[0] + second * z[1],
    }


def dprior(theta_):
    return -0.5 * sum((theta_[name] / 10) ** 2 for name in NAMES)


def build(task: dict) -> pypomp.Pomp:
    """The row at time 0 is left out: the state is known there, so it only adds a constant."""

    def dmeas(Y_, X_, theta_, covars, t):
        return -0.5 * sum(((Y_[x] - X_[x]) / task["noise_sd"]) ** 2 for x in ("X1", "X2"))

    table = pandas.read_csv(task["data"], index_col=0).iloc[1:]
    return pypomp.Pomp(
        ys=table.set_axis(table.index.astype(float)),
        theta=pypomp.PompParameters(dict(zip(NAMES, task["mean"], strict=True))),
        statenames=["X1", "X2"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        dprior=dprior,
        nstep=STEPS,
    )


def particles_for(model: pypomp.Pomp, variance: float) -> int:
    """So many that the log-likelihood has about this variance at the posterior mean."""
    particles = 256
    for attempt in range(6):
        model.pfilter(J=particles, reps=PILOT_REPEATS, key=jax.random.key(attempt))
        ratio = float(np.var(model.results_history[-1].logLiks.values, ddof=1)) / variance
        particles = 8 * max(round(particles * np.clip(ratio, 1 / 4, 4) / 8), 1)
        if 2 / 3 < ratio < 3 / 2:
            break
    return particles


def run(task: dict, variance: float) -> dict:
    """In stretches of a length that is compiled once. The first is not counted."""
    model = build(task)
    particles = particles_for(model, variance)
    proposal = pypomp.MVNRWFull(np.array(task["covariance"]) * 2.56**2 / len(NAMES), NAMES)
    chains = 4 if particles < 1000 else 1
    model.theta = pypomp.PompParameters([dict(zip(NAMES, task["mean"], strict=True))] * chains)
    length = max(int(task["seconds"] * 20_000 / (chains * particles)), 10)  # a fifth of the time

    def stretch(index: int) -> np.ndarray:
        model.pmcmc(J=particles, M=length, proposal=proposal, key=jax.random.key(100 + index))
        return model.results_history[-1].traces_da.sel(variable=NAMES).values[:, 1:]

    stretch(0)
    began, parts = time.process_time(), []
    while (seconds := time.process_time() - began) < task["seconds"]:
        parts.append(stretch(1 + len(parts)))
    return {
        "tool": f"pypomp {pypomp.__version__}",
        "particles": particles,
        "seconds": seconds,
        "draws": np.concatenate(parts, axis=1).tolist(),
    }


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    print(json.dumps([run(given, variance) for variance in given["variances"]]))
