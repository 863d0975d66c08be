"""The commands that start from run folders: resume, report, predict and compare."""

import sys
from pathlib import Path
from typing import Annotated

from skm_infer.cli.command import RunPath, argument
from skm_infer.cli.inference import conclude
from skm_infer.cli.printing import print_result, print_table_json, say
from skm_infer.errors import InputError
from skm_infer.jobs.notices import log
from skm_infer.jobs.settings import Settings


def resume(run: RunPath, settings: Settings) -> None:
    """Continue a run that was stopped, or extend a finished one."""
    from skm_infer.jobs.fit import run_resume

    conclude(run_resume(run, settings), settings)


def report(run: RunPath, settings: Settings) -> None:
    """Write a run's report again."""
    from skm_infer.jobs.run import load_run
    from skm_infer.results.folder import REPORT

    target = settings.out or run / REPORT
    load_run(run).report(target)
    print_result(settings.json, {"files": [str(target)]}, target)


def predict(run: RunPath, settings: Settings) -> None:
    """Forecast from the end of the data, as CSV and a plot. --set asks what if."""
    from skm_infer.jobs.predict import run_prediction
    from skm_infer.results.folder import FORECAST_PLOT

    forecast = run_prediction(run, settings)
    if settings.json:
        print_table_json(forecast.table())
    elif settings.out is None:
        forecast.write_csv(sys.stdout)
    if settings.plot is not None:
        return
    plot, table = run / FORECAST_PLOT, Path(settings.out or "")
    if table.is_file() and table.suffix.lower() != ".png":
        plot = table.with_suffix(".png")
    try:
        forecast.plot(plot)
        say(f"the plot is in {plot}")
    except InputError as error:  # the place was not the user's choice, and the table is out
        log.warning("no plot was drawn; --plot names another place for it. %s", error)


def compare(
    runs: Annotated[list[Path], argument("RUN...", "Run folders, fitted to the same data.")],
    settings: Settings,
) -> None:
    """Compare models by their evidence: Bayes factors and probabilities."""
    from skm_infer.jobs.compare import compare as compare_runs

    comparison = compare_runs(*runs)
    print_result(settings.json, comparison.to_dict(), comparison)
