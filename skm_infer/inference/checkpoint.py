"""A run in progress as named arrays, and back. No pickle is involved.

A run is a tree of frozen values. Its arrays are stored as they are, and the rest as JSON that
names each value's class. A checkpoint in another layout is set aside, and the run tunes again.
"""

import hashlib
import json
from dataclasses import fields, is_dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.interface import Checkpoint
from skm_infer.errors import InputError
from skm_infer.groups import Layout
from skm_infer.likelihoods.schedule import Schedule

LAYOUT = 2  # raise it when a stored class changes its name, its fields or their meaning

_STORED = tuple(
    f"skm_infer.{package}."
    for package in ("dynamics", "likelihoods", "mcmc", "adaptation", "inference")
)


def is_current(stored: Checkpoint) -> bool:
    return "layout" in stored and int(stored["layout"]) == LAYOUT


def to_checkpoint(run: Any, context: RunContext) -> Checkpoint:
    arrays: dict[str, np.ndarray] = {}
    names: dict[int, str] = {}

    def encoded(value: Any) -> Any:
        if value is context.model:
            return {"model": True}
        if isinstance(value, Layout):
            return {"layout": True}
        if isinstance(value, np.ndarray):
            arrays[names.setdefault(id(value), f"array_{len(names)}")] = value
            return {"array": names[id(value)]}
        if isinstance(value, Schedule):
            return {"merged" if value.is_merged else "schedule": encoded(value.target)}
        if is_dataclass(value) or hasattr(value, "_fields"):
            keys = [each.name for each in fields(value)] if is_dataclass(value) else value._fields
            content = {key: encoded(getattr(value, key)) for key in keys}
            return {"class": f"{type(value).__module__}:{type(value).__name__}", "fields": content}
        if isinstance(value, dict):
            return {"dict": {key: encoded(item) for key, item in value.items()}}
        if isinstance(value, tuple | list):
            return [encoded(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    tree = np.array(json.dumps(encoded(run)).encode())
    return {"layout": np.array(LAYOUT), "owner": _fingerprint(context), "tree": tree, **arrays}


def from_checkpoint(stored: Checkpoint, context: RunContext) -> Any:
    def decoded(value: Any) -> Any:
        match value:
            case {"model": _}:
                return context.model
            case {"layout": _}:
                return context.layout
            case {"array": name}:
                return np.array(stored[name])
            case {"schedule": target}:
                return context.schedule(decoded(target))
            case {"merged": target}:
                return context.merged.schedule(decoded(target))
            case {"dict": content}:
                return {key: decoded(item) for key, item in content.items()}
            case {"class": name, "fields": content}:
                kind = resolve_name(name) if name.startswith(_STORED) else None
                if not isinstance(kind, type) or not kind.__module__.startswith(_STORED):
                    raise ValueError(f"{name} is no part of a run")
                return kind(**{key: decoded(item) for key, item in content.items()})
        return tuple(map(decoded, value)) if isinstance(value, list) else value

    try:
        if stored["owner"] != _fingerprint(context):
            raise ValueError("it has another fingerprint")
        return decoded(json.loads(stored["tree"].item()))
    except (KeyError, TypeError, ValueError, ImportError, AttributeError) as error:
        raise InputError(
            "the checkpoint is damaged, or does not belong to this model and data",
            "Delete checkpoint.npz, and resuming starts the run again from its seed.",
        ) from error


def _fingerprint(context: RunContext) -> np.ndarray:
    """Of all that sets the sizes of the stored arrays."""
    structure, experiments = context.model.structure, context.dataset.merged.experiments
    sizes = structure.state_names, structure.reactions, list(context.layout.names)
    times = b"".join(np.r_[each.copies, each.start, each.times].tobytes() for each in experiments)
    return np.array(hashlib.sha256(repr(sizes).encode() + times).hexdigest())
