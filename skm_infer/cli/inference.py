"""The commands that confront a model with data: fit, loglik and calibrate."""

import sys
from typing import TYPE_CHECKING

import typer

from skm_infer.cli.command import NOT_CONVERGED, DataPath, ModelPath
from skm_infer.cli.printing import print_json, print_result, print_text, say
from skm_infer.jobs.settings import Settings

if TYPE_CHECKING:
    from skm_infer.jobs.run import Run


def fit(model: ModelPath, data: DataPath, settings: Settings) -> None:
    """Sample the posterior until it has converged, and write a run folder with a report."""
    from skm_infer.jobs.fit import run_fit

    conclude(run_fit(model, data, settings, default_out=f"{model.stem}-run"), settings)


def conclude(run: "Run", settings: Settings) -> None:
    """Print a finished run, and exit by whether it converged."""
    from skm_infer.results.wording import summary_text

    if settings.json:
        print_json(run.to_dict())
    else:
        # Unless quiet, a run that sampled began by showing its assumptions on standard error.
        is_seen = (
            run._is_fresh and not settings.quiet and sys.stdout.isatty() and sys.stderr.isatty()
        )
        print_text(summary_text(run._summary, with_assumptions=not is_seen))
    if not run.converged:
        say(f"not converged: {run.to_dict()['reason']}")
        raise typer.Exit(NOT_CONVERGED)


def loglik(model: ModelPath, data: DataPath, settings: Settings) -> None:
    """Estimate the log-likelihood at the model's parameter values."""
    from skm_infer.jobs.loglik import run_loglik

    estimate = run_loglik(model, data, settings)
    print_result(settings.json, estimate.to_dict(), estimate)


def calibrate(model: ModelPath, data: DataPath, settings: Settings) -> None:
    """Check the inference on data simulated from the priors, with the design of DATA."""
    from skm_infer.jobs.calibrate import run_calibration
    from skm_infer.results.folder import unused_name

    out = settings.out or unused_name(f"{model.stem}-calibration")
    calibration = run_calibration(model, data, settings.replace(out=out))
    print_result(settings.json, calibration.to_dict(), calibration)
    say(f"the ranks and their plot are in {out}")
    if not calibration.passed:
        raise typer.Exit(NOT_CONVERGED)
