"""Bayesian inference for stochastic kinetic models.

Each function's keywords are the flags of the command that does the same job, and
`docs/python.md` describes them. Nothing heavy is imported until a job needs it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from skm_infer.errors import InputError

if TYPE_CHECKING:
    from skm_infer.jobs.calibrate import calibrate
    from skm_infer.jobs.compare import compare
    from skm_infer.jobs.fit import fit, resume
    from skm_infer.jobs.functions import compile_model
    from skm_infer.jobs.loglik import log_likelihood
    from skm_infer.jobs.models import Model, load_model, parse_model
    from skm_infer.jobs.predict import predict
    from skm_infer.jobs.run import Run, load_run
    from skm_infer.jobs.simulate import simulate

__all__ = [
    "InputError",
    "Model",
    "Run",
    "calibrate",
    "compare",
    "compile_model",
    "fit",
    "load_model",
    "load_run",
    "log_likelihood",
    "parse_model",
    "predict",
    "resume",
    "simulate",
]

_JOB_OF = {
    "Model": "models",
    "Run": "run",
    "calibrate": "calibrate",
    "compare": "compare",
    "compile_model": "functions",
    "fit": "fit",
    "load_model": "models",
    "load_run": "run",
    "log_likelihood": "loglik",
    "parse_model": "models",
    "predict": "predict",
    "resume": "fit",
    "simulate": "simulate",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("skm_infer.results.versions").own_version()
    if name not in _JOB_OF:
        raise AttributeError(f"module 'skm_infer' has no attribute '{name}'")
    return getattr(import_module(f"skm_infer.jobs.{_JOB_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
