"""`checkpoint.npz`: the samplers' state as arrays, without pickle."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from skm_infer.adaptation.interface import Checkpoint
from skm_infer.results.folder import CHECKPOINT, reading


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    """The file's bytes."""
    arrays: dict[str, Any] = {name: np.asarray(array) for name, array in checkpoint.items()}
    if any(array.dtype.hasobject for array in arrays.values()):
        raise TypeError("a checkpoint holds only numbers and strings")
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """The folder's checkpoint, if the run got as far as one."""
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    remedy = "Delete it, and resume will start the run again from its seed."
    with reading(path, remedy), np.load(path, allow_pickle=False) as stored:
        return {name: stored[name] for name in stored.files}
