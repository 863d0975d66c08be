"""`posterior.nc`, in ArviZ's layout.

Experiments lie end to end along `time`, and the coordinate `experiment` tells them apart. Reported
`let`s come last in their groups, and have the attribute `derived`. The limits of censored cells are
named by column and relation, as in "y <".
"""

import io
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skm_infer.dataset import Censored
from skm_infer.results.charts import spread
from skm_infer.results.netcdf_groups import Group, read_axes, read_variables
from skm_infer.results.posterior import ONE_STEP, Posterior, Rows, Series
from skm_infer.results.record import FORMAT_VERSION
from skm_infer.results.versions import own_version

_ONE_STEP, _STATISTIC = "one_step_ahead", "statistic"
_LIKELIHOOD = ("log_likelihood_estimate",)


def encode(posterior: Posterior) -> bytes:
    """The file's bytes. HDF5 recovers badly from a full disk, so it never sees the disk."""
    series, path_draws = posterior.series, posterior.path_draws
    rows, at_rows = posterior.rows, _along([(each.name, each.data_times) for each in series])
    at_paths = _along([(each.name, each.path_times) for each in series])

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(each, field) for each in series], axis=-2)

    def of_draws(labels: np.ndarray) -> dict[str, np.ndarray]:
        return {"chain": np.arange(len(posterior.draws)), "draw": labels}

    every, some = of_draws(np.arange(posterior.draws.shape[1])), of_draws(path_draws)
    predicted = of_draws(path_draws[spread(len(path_draws), series[0].predicted.shape[1])])
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        group = partial(Group, file, posterior.axes)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["has_draw_labels"] = 1
        group("posterior", every).write(
            posterior.names, posterior.draws, posterior.derived_names, posterior.derived
        )
        group("sample_stats", every).write(_LIKELIHOOD, posterior.log_likelihood[..., None])
        group("paths", some, at_paths).write(
            posterior.state_names, joined("states"), posterior.varying_names, joined("varying")
        )
        group("path_parameters", some).write(posterior.names, posterior.path_parameters)
        columns = posterior.columns
        group("posterior_predictive", predicted, at_rows).write(columns, joined("predicted"))
        in_table = rows.experiments, rows.times
        group("observed_data", {}, in_table).write(columns, rows.observed)
        if keys := [f"{columns[k]} {relation}" for k, relation in rows.censored]:
            limits = np.column_stack([*rows.censored.values()])
            group("censored_data", {}, in_table).write(keys, limits)
        if checked := [each.one_step for each in series if each.one_step is not None]:
            axes = {_STATISTIC: np.array(ONE_STEP, dtype=h5py.string_dtype())}
            values = np.moveaxis(np.concatenate(checked), -1, 0)
            group(_ONE_STEP, axes, at_rows).write(columns, values)
        file["posterior"].attrs["inference_library"] = "skm-infer"
        file["posterior"].attrs["inference_library_version"] = own_version()
    return buffer.getvalue()


def decode(path: Path) -> Posterior:
    """The inverse of `encode`."""
    with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
        names, draws = read_variables(file["posterior"])
        derived_names, derived = read_variables(file["posterior"], derived=True)
        state_names, states = read_variables(file["paths"])
        varying_names, varying = read_variables(file["paths"], derived=True)
        columns, observed = read_variables(file["observed_data"])
        predicted = read_variables(file["posterior_predictive"])[1]
        one_step = (
            np.moveaxis(read_variables(file[_ONE_STEP])[1], 0, -1) if _ONE_STEP in file else None
        )
        censored = _read_censored(file["censored_data"], columns) if "censored_data" in file else {}
        table = Rows(*_read_times(file["observed_data"]), observed, censored)
        owners, path_times = _read_times(file["paths"])
        in_table, in_paths = _spans(table.experiments), _spans(owners)
        series = tuple(
            Series(
                name,
                path_times[in_paths[name]],
                states[:, :, in_paths[name]],
                table.times[in_table[name]],
                observed[in_table[name]],
                predicted[:, :, rows],
                varying[:, :, in_paths[name]],
                {key: limits[in_table[name]] for key, limits in censored.items()},
                None if one_step is None else one_step[rows],
            )
            for name, rows in _spans(_read_times(file["posterior_predictive"])[0]).items()
        )
        return Posterior(
            names=names,
            draws=draws,
            log_likelihood=read_variables(file["sample_stats"])[1][..., 0],
            path_parameters=read_variables(file["path_parameters"])[1],
            state_names=state_names,
            columns=columns,
            rows=table,
            series=series,
            path_draws=_path_draws(file),
            derived_names=derived_names,
            derived=derived,
            varying_names=varying_names,
            axes={family: axes for each in file.values() for family, axes in read_axes(each)},
        )


def _path_draws(file: Any) -> np.ndarray:
    """Release 0.1.0 numbered its paths from 0. They go with every 1st, 2nd, 4th, ... draw."""
    labels = file["paths/draw"][...]
    if "has_draw_labels" in file.attrs:
        return labels
    stride = 2 ** int(np.log2(len(file["posterior/draw"]) / len(labels)))
    return (labels + 1) * stride - 1


def _read_censored(group: Any, columns: tuple[str, ...]) -> Censored:
    names, limits = read_variables(group)
    keys = (name.rpartition(" ") for name in names)
    return {(columns.index(name), sign): limits[:, k] for k, (name, _, sign) in enumerate(keys)}


def _along(experiments: list[tuple[str, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Each point's experiment and time, from each experiment's name and times."""
    names, times = zip(*experiments, strict=True)
    return np.repeat(np.array(names, dtype=object), list(map(len, times))), np.concatenate(times)


def _read_times(group: Any) -> tuple[np.ndarray, np.ndarray]:
    return group["experiment"].asstr()[...], group["time"][...]


def _spans(experiments: np.ndarray) -> dict[str, slice]:
    firsts = [0, *(1 + np.flatnonzero(experiments[1:] != experiments[:-1])).tolist()]
    spans = map(slice, firsts, [*firsts[1:], None])
    return dict(zip(experiments[firsts], spans, strict=True))
