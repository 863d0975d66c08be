"""`posterior.nc`, in ArviZ's layout.

A netCDF-4 file is HDF5 whose dimensions are dimension scales, and h5py writes that directly:
going through xarray would add a fifth to a small fit's time.

Experiments lie end to end along `time`, and the coordinate `experiment` tells them apart. A
variable's true name is its `long_name`, since netCDF does not allow every name. Reported `let`s
come last in their groups, and have the attribute `derived`. The limits of censored cells are named
by column and relation, as in "y <".
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skm_infer.dataset import Censored, of_rows
from skm_infer.results.charts import spread
from skm_infer.results.posterior import ONE_STEP, Posterior, Series
from skm_infer.results.record import FORMAT_VERSION
from skm_infer.results.versions import own_version

_COORDINATES = ("chain", "draw", "time", "experiment")
_ONE_STEP, _STATISTIC = "one_step_ahead", "statistic"
_NO_VALUES = np.zeros(0)
_LIKELIHOOD = ("log_likelihood_estimate",)


def encode(posterior: Posterior) -> bytes:
    """The file's bytes. HDF5 recovers badly from a full disk, so it never sees the disk."""
    series, path_draws = posterior.series, posterior.path_draws
    at_paths = [(each.name, each.path_times) for each in series]
    at_rows = [(each.name, each.data_times) for each in series]

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(each, field) for each in series], axis=-2)

    def of_draws(labels: np.ndarray) -> dict[str, np.ndarray]:
        return {"chain": np.arange(len(posterior.draws)), "draw": labels}

    every, some = of_draws(np.arange(posterior.draws.shape[1])), of_draws(path_draws)
    predicted = of_draws(path_draws[spread(len(path_draws), series[0].predicted.shape[1])])
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["has_draw_labels"] = 1
        _Group(file, "posterior", every).write(
            posterior.names, posterior.draws, posterior.derived_names, posterior.derived
        )
        _Group(file, "sample_stats", every).write(_LIKELIHOOD, posterior.log_likelihood[..., None])
        _Group(file, "paths", some, at_paths).write(
            posterior.state_names, joined("states"), posterior.varying_names, joined("varying")
        )
        _Group(file, "path_parameters", some).write(posterior.names, posterior.path_parameters)
        columns = posterior.columns
        _Group(file, "posterior_predictive", predicted, at_rows).write(columns, joined("predicted"))
        _Group(file, "observed_data", {}, at_rows).write(columns, joined("observed"))
        if keys := [f"{columns[k]} {relation}" for k, relation in series[0].censored]:
            limits = np.concatenate([np.column_stack([*each.censored.values()]) for each in series])
            _Group(file, "censored_data", {}, at_rows).write(keys, limits)
        if checked := [each.one_step for each in series if each.one_step is not None]:
            axes = {_STATISTIC: np.array(ONE_STEP, dtype=h5py.string_dtype())}
            values = np.moveaxis(np.concatenate(checked), -1, 0)
            _Group(file, _ONE_STEP, axes, at_rows).write(columns, values)
        file["posterior"].attrs["inference_library"] = "skm-infer"
        file["posterior"].attrs["inference_library_version"] = own_version()
    return buffer.getvalue()


def decode(path: Path) -> Posterior:
    """The inverse of `encode`."""
    with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
        names, draws = _read(file["posterior"])
        derived_names, derived = _read(file["posterior"], derived=True)
        state_names, states = _read(file["paths"])
        varying_names, varying = _read(file["paths"], derived=True)
        columns, observed = _read(file["observed_data"])
        predicted = _read(file["posterior_predictive"])[1]
        one_step = np.moveaxis(_read(file[_ONE_STEP])[1], 0, -1) if _ONE_STEP in file else None
        path_times, in_paths = _read_times(file["paths"])
        data_times, in_rows = _read_times(file["observed_data"])
        censored = _read_censored(file["censored_data"], columns) if "censored_data" in file else {}
        series = tuple(
            Series(
                name,
                path_times[in_paths[name]],
                states[:, :, in_paths[name]],
                data_times[rows],
                observed[rows],
                predicted[:, :, rows],
                varying[:, :, in_paths[name]],
                of_rows(censored, rows),
                None if one_step is None else one_step[rows],
            )
            for name, rows in in_rows.items()
        )
        return Posterior(
            names=names,
            draws=draws,
            log_likelihood=_read(file["sample_stats"])[1][..., 0],
            path_parameters=_read(file["path_parameters"])[1],
            state_names=state_names,
            columns=columns,
            series=series,
            path_draws=_path_draws(file),
            derived_names=derived_names,
            derived=derived,
            varying_names=varying_names,
        )


def _path_draws(file: Any) -> np.ndarray:
    """Release 0.1.0 numbered its paths from 0. They go with every 1st, 2nd, 4th, ... draw."""
    labels = file["paths/draw"][...]
    if "has_draw_labels" in file.attrs:
        return labels
    stride = 2 ** int(np.log2(len(file["posterior/draw"]) / len(labels)))
    return (labels + 1) * stride - 1


class _Group:
    """A new group. Its dimensions are the `axes`, and then the experiments' `times`, if any."""

    def __init__(
        self,
        file: Any,
        title: str,
        axes: dict[str, np.ndarray],
        times: list[tuple[str, np.ndarray]] | None = None,
    ) -> None:
        self._group = group = file.create_group(title, track_order=True)
        if times is not None:
            axes = axes | {"time": np.concatenate([each for _, each in times])}
        self._scales = {axis: group.create_dataset(axis, data=at) for axis, at in axes.items()}
        for axis, scale in self._scales.items():
            scale.make_scale(axis)
        if times is not None:
            labels = [name for name, each in times for _ in each]
            experiment = group.create_dataset("experiment", data=labels, dtype=h5py.string_dtype())
            experiment.dims[0].attach_scale(self._scales["time"])
            group.attrs["coordinates"] = "experiment"

    def write(
        self,
        names: Sequence[str],
        values: np.ndarray,
        derived_names: Sequence[str] = (),
        derived: np.ndarray = _NO_VALUES,
    ) -> None:
        """A variable for each entry of the last axis of `values`, and then of `derived`."""
        every = [*names, *derived_names]
        legal_names = _legal_names(every, {*_COORDINATES, *self._scales})
        arrays = [*np.moveaxis(values, -1, 0), *np.moveaxis(derived, -1, 0)]
        for position, (legal, array) in enumerate(zip(legal_names, arrays, strict=True)):
            variable = self._group.create_dataset(legal, data=array)
            variable.attrs["long_name"] = every[position]
            if position >= len(names):
                variable.attrs["derived"] = 1
            for dimension, scale in zip(variable.dims, self._scales.values(), strict=True):
                dimension.attach_scale(scale)


def _read(group: Any, derived: bool = False) -> tuple[tuple[str, ...], np.ndarray]:
    """The names and the values, along a last axis, of the derived variables or of the others."""
    variables = [item for item in group.values() if "long_name" in item.attrs]
    chosen = [variable for variable in variables if ("derived" in variable.attrs) == derived]
    values = np.empty((*variables[0].shape, len(chosen)))
    for position, variable in enumerate(chosen):
        values[..., position] = variable[...]
    return tuple(str(variable.attrs["long_name"]) for variable in chosen), values


def _read_censored(group: Any, columns: tuple[str, ...]) -> Censored:
    names, limits = _read(group)
    keys = (name.rpartition(" ") for name in names)
    return {(columns.index(name), sign): limits[:, k] for k, (name, _, sign) in enumerate(keys)}


def _read_times(group: Any) -> tuple[np.ndarray, dict[str, list[int]]]:
    """The times, and each experiment's positions among them."""
    positions: dict[str, list[int]] = {}
    for position, label in enumerate(group["experiment"][...]):
        positions.setdefault(label.decode(), []).append(position)
    return group["time"][...], positions


def _legal_names(names: Sequence[str], reserved: set[str]) -> list[str]:
    """Distinct netCDF names. One that is legal already is left alone."""
    taken = {*reserved, *names}
    legal = []
    for name in names:
        candidate = re.sub(r"^(?!\w)|^(?=_nc4)|[/\x00-\x1f\x7f]|\s$", "_", name[:60])
        if candidate != name or name in reserved:
            while candidate in taken:
                candidate += "_"
            taken.add(candidate)
        legal.append(candidate)
    return legal
