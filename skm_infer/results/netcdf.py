"""`posterior.nc`, in ArviZ's layout.

A netCDF-4 file is HDF5 whose dimensions are dimension scales, and h5py writes that directly:
going through xarray would add a fifth to a small fit's time.

Experiments lie end to end along `time`, and the coordinate `experiment` tells them apart. A
variable's true name is its `long_name`, since netCDF does not allow every name. The limits
of censored cells are in `censored_data`, named by column and relation, as in "y <".
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skm_infer.dataset import Censored, of_rows
from skm_infer.results.posterior import Posterior, Series
from skm_infer.results.record import FORMAT_VERSION
from skm_infer.results.versions import own_version

_COORDINATES = ("chain", "draw", "time", "experiment")
_LIKELIHOOD = ("log_likelihood_estimate",)


def encode(posterior: Posterior) -> bytes:
    """The file's bytes. HDF5 recovers badly from a full disk, so it never sees the disk."""
    series = posterior.series
    at_paths = [(each.name, each.path_times) for each in series]
    at_rows = [(each.name, each.data_times) for each in series]

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(each, field) for each in series], axis=-2)

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        _write(file, "posterior", posterior.names, posterior.draws)
        _write(file, "sample_stats", _LIKELIHOOD, posterior.log_likelihood[..., None])
        _write(file, "paths", posterior.state_names, joined("states"), at_paths)
        _write(file, "path_parameters", posterior.names, posterior.path_parameters)
        _write(file, "posterior_predictive", posterior.columns, joined("predicted"), at_rows)
        _write(file, "observed_data", posterior.columns, joined("observed"), at_rows)
        if keys := [f"{posterior.columns[k]} {relation}" for k, relation in series[0].censored]:
            limits = np.concatenate([np.column_stack([*each.censored.values()]) for each in series])
            _write(file, "censored_data", keys, limits, at_rows)
        file["posterior"].attrs["inference_library"] = "skm-infer"
        file["posterior"].attrs["inference_library_version"] = own_version()
    return buffer.getvalue()


def decode(path: Path) -> Posterior:
    """The inverse of `encode`."""
    with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
        names, draws = _read(file["posterior"])
        state_names, states = _read(file["paths"])
        columns, observed = _read(file["observed_data"])
        predicted = _read(file["posterior_predictive"])[1]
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
                of_rows(censored, rows),
            )
            for name, rows in in_rows.items()
        )
        log_likelihood = _read(file["sample_stats"])[1][..., 0]
        path_parameters = _read(file["path_parameters"])[1]
    return Posterior(names, draws, log_likelihood, path_parameters, state_names, columns, series)


def _write(
    file: Any,
    title: str,
    names: Sequence[str],
    values: np.ndarray,
    times: list[tuple[str, np.ndarray]] | None = None,
) -> None:
    """A group with a variable for each entry of the last axis of `values`."""
    group = file.create_group(title, track_order=True)
    axes: dict[str, np.ndarray] = {}
    if values.ndim > 2:
        axes = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    if times is not None:
        axes["time"] = np.concatenate([each for _, each in times])
    scales = {axis: group.create_dataset(axis, data=points) for axis, points in axes.items()}
    for axis, scale in scales.items():
        scale.make_scale(axis)
    if times is not None:
        labels = [name for name, each in times for _ in each]
        experiment = group.create_dataset("experiment", data=labels, dtype=h5py.string_dtype())
        experiment.dims[0].attach_scale(scales["time"])
        group.attrs["coordinates"] = "experiment"
    for position, (name, legal) in enumerate(zip(names, _legal_names(names), strict=True)):
        variable = group.create_dataset(legal, data=values[..., position])
        variable.attrs["long_name"] = name
        for dimension, scale in zip(variable.dims, scales.values(), strict=True):
            dimension.attach_scale(scale)


def _read(group: Any) -> tuple[tuple[str, ...], np.ndarray]:
    variables = [item for name, item in group.items() if name not in _COORDINATES]
    names = tuple(str(variable.attrs["long_name"]) for variable in variables)
    return names, np.stack([variable[...] for variable in variables], axis=-1)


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


def _legal_names(names: Sequence[str]) -> list[str]:
    """Distinct netCDF names. One that is legal already is left alone."""
    taken = {*_COORDINATES, *names}
    legal = []
    for name in names:
        candidate = re.sub(r"^(?!\w)|^(?=_nc4)|[/\x00-\x1f\x7f]|\s$", "_", name[:60])
        if candidate != name or name in _COORDINATES:
            while candidate in taken:
                candidate += "_"
            taken.add(candidate)
        legal.append(candidate)
    return legal
