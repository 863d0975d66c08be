"""The log-likelihood at a model's own parameter values."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from skm_infer.adaptation.interface import Request
from skm_infer.codegen.compiler import compile_network
from skm_infer.inference.loglik import estimate_likelihood
from skm_infer.jobs.advice import followable_errors
from skm_infer.jobs.models import ModelLike, prepare_study
from skm_infer.jobs.notices import warn
from skm_infer.jobs.progress import showing_progress
from skm_infer.jobs.resolve import resolve, seed_of
from skm_infer.jobs.settings import FILTER, Settings
from skm_infer.jobs.workers import open_workers
from skm_infer.network.edits import at_one_point
from skm_infer.results.files import plain
from skm_infer.results.text import settings_lines, short

_DEFAULT_REPEATS = 100


@dataclass(frozen=True)
class LogLikelihood:
    """The log of the mean estimate, its standard error, and the variance of the log estimates."""

    loglik: float
    se: float
    variance: float
    _details: dict[str, Any] = field(repr=False)

    def __float__(self) -> float:
        return self.loglik

    def to_dict(self) -> dict[str, Any]:
        """What `loglik --json` prints."""
        return plain(self._details)

    def __str__(self) -> str:
        details = self._details
        blocks = [
            "\n".join(f"assumed: {assumption}" for assumption in details["assumed"]),
            settings_lines(details["settings"], details["choices"]),
            f"log-likelihood: {self.loglik:.3f} (standard error {short(self.se, 2)})\n"
            f"variance of the log estimates: {short(self.variance, 3)}",
        ]
        return "\n\n".join(filter(None, blocks))


def log_likelihood(model: ModelLike, data: Any, **keywords: Any) -> LogLikelihood:
    """Estimate the log-likelihood at the model's values, or at those in `set`.

    The arguments are as for `fit`, and the keywords are the flags of `skm-infer loglik`.
    """
    return run_loglik(model, data, resolve("loglik", keywords))


def run_loglik(model: ModelLike, data: Any, settings: Settings) -> LogLikelihood:
    """`log_likelihood`, from validated settings."""
    study = prepare_study(model, data, settings)
    network = at_one_point(study.network)
    warn(network.warnings)
    request = Request(seed=seed_of(settings), **settings.given(FILTER))
    compiled, repeats = compile_network(network), settings.repeats or _DEFAULT_REPEATS
    with (
        followable_errors(network),
        open_workers(settings) as workers,
        showing_progress(settings) as monitor,
    ):
        estimate = estimate_likelihood(compiled, study.dataset, request, repeats, workers, monitor)
    warn(estimate.warnings)
    notes = {"assumed": network.assumed, "warnings": (*network.warnings, *estimate.warnings)}
    details = dataclasses.asdict(estimate) | notes
    return LogLikelihood(estimate.loglik, estimate.se, estimate.variance, details)
