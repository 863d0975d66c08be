"""Named arrays as a netCDF group, with each family's members along coordinates of its own.

A netCDF-4 file is HDF5 whose dimensions are dimension scales, and h5py writes that directly:
going through xarray would add a fifth to a small fit's time. A variable's true name is its
`long_name`, since netCDF does not allow every name.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from skm_infer.results.families import Axes, families

_COORDINATES = ("chain", "draw", "time", "experiment")
_NO_VALUES = np.zeros(0)
_FEWEST_COMPRESSED = 10_000  # numbers: compressed data need an index of some kilobytes
_POSITIONS = "positions"  # of a family's members among all the group's names
_AXIS = "labels_of"  # the true name of a family's dimension


class Group:
    """A new group. Its dimensions are `leading`, and then any `times`, with their experiments."""

    def __init__(
        self,
        file: Any,
        axes: Axes,
        title: str,
        leading: dict[str, np.ndarray],
        times: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._group, self._axes = file.create_group(title, track_order=True), axes
        leading = leading if times is None else leading | {"time": times[1]}
        self._scales = [self._scale(axis, at) for axis, at in leading.items()]
        self._labelled: dict[tuple, Any] = {}
        self._wanted: set[str] = set()
        if times is not None:
            owners = self._group.create_dataset("experiment", data=_strings(times[0]))
            owners.dims[0].attach_scale(self._scales[-1])
            self._group.attrs["coordinates"] = "experiment"

    def write(
        self,
        names: Sequence[str],
        values: np.ndarray,
        derived_names: Sequence[str] = (),
        derived: np.ndarray = _NO_VALUES,
    ) -> None:
        """A variable for each name or family, from the last axis of `values`, then of `derived`."""
        self._wanted = {*names, *derived_names, *families([*names, *derived_names])}
        for own, array, is_derived in ((names, values, False), (derived_names, derived, True)):
            for name, positions, scales in self._variables(own):
                legal = self._legal(name, reserved=_COORDINATES)
                data = array[..., positions]
                options = {"track_order": bool(scales), **_compression(data)}
                variable = self._group.create_dataset(legal, data=data, **options)
                variable.attrs["long_name"] = name
                if is_derived:
                    variable.attrs["derived"] = 1
                if scales:
                    variable.attrs[_POSITIONS] = positions.ravel()
                for dimension, scale in zip(variable.dims, self._scales + scales, strict=True):
                    dimension.attach_scale(scale)

    def _variables(self, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray, list]]:
        """Each one's name, positions and own dimensions. A family with gaps is left in pieces."""
        variables = {k: (name, np.array(k), list[Any]()) for k, name in enumerate(names)}
        for family, members in families(names).items():
            axes = self._axes.get(family, ())
            parts = (label.split(",") if len(axes) > 1 else [label] for label in members)
            labels = [tuple(dict.fromkeys(each)) for each in zip(*parts, strict=False)]
            grid = list(map(",".join, itertools.product(*labels)))
            if len(axes) == len(labels) and set(grid) == set(members):
                positions = np.reshape([members[label] for label in grid], [*map(len, labels)])
                scales = [
                    self._dimension(axis, labels[k], axes[:k].count(axis))
                    for k, axis in enumerate(axes)
                ]
                first, *others = members.values()
                variables[first] = family, positions, scales
                for k in others:
                    del variables[k]
        return iter(variables.values())

    def _dimension(self, axis: str, labels: tuple[str, ...], repeat: int) -> Any:
        """Families share one if their labels are the same. A matrix needs two."""
        if (key := (axis, labels, repeat)) not in self._labelled:
            self._labelled[key] = self._scale(self._legal(axis, self._wanted), _strings(labels))
            self._labelled[key].attrs[_AXIS] = axis
        return self._labelled[key]

    def _scale(self, name: str, values: np.ndarray) -> Any:
        scale = self._group.create_dataset(name, data=values)
        scale.make_scale(name)
        return scale

    def _legal(self, name: str, reserved: Any) -> str:
        """A netCDF name that is free. One that is legal and free already is left alone."""
        legal = re.sub(r"^(?!\w)|^(?=_nc4)|[/\x00-\x1f\x7f]|\s$", "_", name[:60])
        while (
            legal in reserved or legal in self._group or (legal != name and legal in self._wanted)
        ):
            legal += "_"
        return legal


def read_variables(group: Any, derived: bool = False) -> tuple[tuple[str, ...], np.ndarray]:
    """The names and the values, along a last axis, of the derived variables or of the others."""
    variables = [item for item in group.values() if "long_name" in item.attrs]
    shape = variables[0].shape[: variables[0].ndim - len(_own_scales(variables[0]))]
    names: list[str] = []
    arrays, positions = [np.zeros((*shape, 0))], []
    for variable in (each for each in variables if ("derived" in each.attrs) == derived):
        name, labels = variable.attrs["long_name"], [s.asstr()[...] for s in _own_scales(variable)]
        members = [f"{name}[{','.join(each)}]" for each in itertools.product(*labels)]
        names += members if labels else [str(name)]
        positions += list(variable.attrs.get(_POSITIONS, [-1]))
        arrays.append(variable[...].reshape(*shape, len(members)))
    places = np.array(positions, int)  # plain names take the free places, in order
    places[places < 0] = np.setdiff1d(np.arange(len(places)), places)
    order = np.argsort(places)
    return tuple(names[k] for k in order), np.concatenate(arrays, axis=-1)[..., order]


def read_axes(group: Any) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each family's name, and those of its dimensions."""
    for variable in group.values():
        if scales := _own_scales(variable):
            yield variable.attrs["long_name"], tuple(scale.attrs[_AXIS] for scale in scales)


def _own_scales(variable: Any) -> list:
    if _POSITIONS not in variable.attrs:
        return []
    return [dimension[0] for dimension in variable.dims if _AXIS in dimension[0].attrs]


def _compression(data: np.ndarray) -> dict[str, Any]:
    """Counts shrink tenfold. Other numbers lose a sixth at most, which is not worth the time."""
    is_worthwhile = data.size >= _FEWEST_COMPRESSED and (data == np.rint(data)).all()
    return {"compression": 1, "shuffle": True} if is_worthwhile else {}


def _strings(texts: Any) -> np.ndarray:
    return np.array(texts, dtype=h5py.string_dtype())
