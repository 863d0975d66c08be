"""A finished run, as users hold it."""

import copy
import io
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skm_infer.errors import InputError, Source, suggest
from skm_infer.jobs.models import prepare_study
from skm_infer.jobs.resolve import recorded_settings
from skm_infer.results import exports, netcdf, parameter_views, views
from skm_infer.results import folder as folders
from skm_infer.results.files import json_text, write_file
from skm_infer.results.lock import locked
from skm_infer.results.posterior import Posterior
from skm_infer.results.record import Record, typed
from skm_infer.results.wording import Summary, summary_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from skm_infer.study.binding import Study

_PLOTS = ("data", "check", "states", "reported", "groups", "posterior", "pairs", "traces")


class Run:
    """A posterior with its diagnostics. `fit`, `resume` and `load_run` make one."""

    def __init__(
        self,
        summary: Summary,
        posterior: Posterior,
        record: Record,
        files: dict[str, bytes],  # the inputs and the checkpoint, unless `folder` has them
        study: Callable[[], "Study"],
        folder: Path | None,
        is_fresh: bool = False,  # sampled just now, and not read from a folder
    ) -> None:
        self._is_fresh = is_fresh
        self._summary = summary
        self._posterior = posterior
        self._record = record
        self._files = files
        self._study = cache(study)
        self._folder = folder and folder.absolute()

    @property
    def converged(self) -> bool:
        """Whether the chains reached their target."""
        return self._summary["converged"]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason for doubt that the checks found."""
        return tuple(self._summary["warnings"])

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The (chains, draws) of each estimated parameter, and then of each derived quantity."""
        return {name: draws.copy() for name, draws in self._posterior.scalars.items()}

    def summary(self) -> "DataFrame":
        """A row for each of `draws`: mean, sd, quantiles, effective sample sizes and R-hat."""
        from pandas import DataFrame

        rows = self._summary["parameters"] | self._summary.get("derived", {})
        table = DataFrame.from_dict(rows, orient="index", dtype=float)
        return table.rename_axis("parameter")

    def to_dict(self) -> dict[str, Any]:
        """What `fit --json` prints: the table, the evidence, the settings and the assumptions."""
        return copy.deepcopy(self._summary)

    def to_xarray(self) -> Any:
        """The groups of `posterior.nc`, paths included, as an `xarray.DataTree`."""
        import xarray

        content = io.BytesIO(netcdf.encode(self._posterior))
        with xarray.open_datatree(content, engine="h5netcdf") as tree:
            return tree.load()

    def plot(self, kind: str = "data", path: str | os.PathLike | None = None) -> "Figure":
        """A figure of one section of the report, saved to any `path`.

        The kinds are "data", "check", "states", "reported", "groups", "posterior", "pairs" and
        "traces".
        """
        from skm_infer.results.figures import draw_figure
        from skm_infer.results.priors import priors_of

        if kind not in _PLOTS:
            remedy = f"{suggest(str(kind), _PLOTS)}The plots are {', '.join(_PLOTS)}."
            raise InputError(f"there is no plot called '{kind}'", remedy)
        posterior, study = self._checked(), self._study()
        panels = {
            "data": lambda: views.data_panels(posterior, study),
            "check": lambda: views.one_step_panels(posterior, study),
            "states": lambda: views.state_panels(posterior, study),
            "reported": lambda: views.reported_panels(posterior, study),
            "groups": lambda: parameter_views.family_panels(posterior, study),
            "posterior": lambda: parameter_views.marginal_panels(
                posterior, priors_of(study.network)
            ),
            "pairs": lambda: parameter_views.pair_panels(posterior),
            "traces": lambda: parameter_views.trace_panels(posterior, self._summary["parameters"]),
        }
        return draw_figure(panels[kind](), path)

    def report(self, path: str | os.PathLike) -> None:
        """Write the HTML report to `path`."""
        write_file(path, self._rendered_report())

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a run folder, for a run that was made without `out` or to copy one."""
        target, files = Path(folder), self._stored_files()
        is_replacement = folders.holds_run(target, overwrite)
        if not is_replacement:
            (folders.fill if target.is_dir() else folders.create)(target, self._record, files)
        with locked(target):
            if is_replacement:
                folders.replace(target, self._record, files)
            self._write_results(target)

    def __str__(self) -> str:
        return summary_text(self._summary)

    def __repr__(self) -> str:
        return f"<Run: {self._record.title}, {'' if self.converged else 'not '}converged>"

    def _repr_html_(self) -> str:
        from skm_infer.results.report.page import render_notebook_view

        return render_notebook_view(self._summary, self._record)

    def _rendered_report(self) -> bytes:
        from skm_infer.results.report.page import render_report

        return render_report(self._summary, self._checked(), self._study(), self._record).encode()

    def _checked(self) -> Posterior:
        """The posterior with its one-step-ahead predictions, which older runs did not store."""
        from skm_infer.results.one_step import with_one_step

        if self._posterior.series[0].one_step is not None:
            return self._posterior
        return with_one_step(self._posterior, self._study(), self._summary["settings"])

    def _stored_files(self) -> dict[str, bytes]:
        """The copies of the inputs, and the checkpoint."""
        if self._folder is None:
            return self._files
        files = folders.read_copies(self._folder, self._record)
        checkpoint = self._folder / folders.CHECKPOINT
        return files | ({checkpoint.name: checkpoint.read_bytes()} if checkpoint.exists() else {})

    def _write_results(self, folder: Path, began: float | None = None) -> None:
        """Given the job's start by `perf_counter`, the total time takes in this work too."""
        contents = {
            folders.POSTERIOR: netcdf.encode(self._posterior),
            folders.DRAWS: exports.draws_csv(self._posterior),
            folders.REPORT: self._rendered_report(),
            folders.SETTINGS: exports.settings_yaml(self._record, self._summary),
        }
        if began is not None:
            self._summary["seconds"]["total"] = time.perf_counter() - began
        contents[folders.SUMMARY] = json_text(self._summary).encode()
        try:
            folders.fill(folder, self._record, contents)
        except InputError as error:
            resume = typed("skm-infer", "resume", folder)
            remedy = f"{error.remedy} The draws are safe: `{resume}` then writes the results."
            raise InputError(error.cause, remedy, error.source) from None


def load_run(folder: str | os.PathLike) -> Run:
    """Read a run folder, wherever it has been moved to."""
    place = Path(folder)
    record = folders.read_record(place)
    if not (place / folders.SUMMARY).exists():
        remedy = f"Finish it with `{typed('skm-infer', 'resume', place)}`."
        raise InputError("this run has no results yet", remedy, Source(str(place)))
    summary = folders.read_json(place / folders.SUMMARY)
    with folders.reading(place / folders.SUMMARY):
        summary_text(summary)  # it touches every key that matters
    with folders.reading(place / folders.POSTERIOR):
        posterior = netcdf.decode(place / folders.POSTERIOR)
    home = place.absolute()

    def study() -> "Study":
        folders.read_copies(home, record)
        settings = recorded_settings(home, record)
        return prepare_study(home / record.model, home / record.data, settings)

    return Run(summary, posterior, record, {}, study, home)


def as_run(run: Run | str | os.PathLike) -> Run:
    """The run itself, or the one in a folder."""
    if not isinstance(run, Run | str | os.PathLike):
        remedy = "Give what fit or load_run returned, or the path of a run folder."
        raise InputError(f"a {type(run).__name__} is not a run", remedy)
    return run if isinstance(run, Run) else load_run(run)
