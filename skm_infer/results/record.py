"""`run.json`: what was asked for. With the copies of the inputs, it is enough to redo a run."""

import hashlib
import shlex
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from skm_infer.results.versions import versions

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """The request behind a run."""

    title: str  # the names that the user's own files had
    model: str  # the names of the copies
    data: str
    sha256: dict[str, str]  # of every copied file
    settings: dict[str, Any]  # as given, with the seed; nothing that was chosen automatically
    versions: dict[str, str]
    finished: bool = False  # whether the stored results answer these settings

    def command(self) -> str:
        """The command that gives the same draws, when typed in the run folder."""
        words = ["skm-infer", "fit", self.model, self.data]
        for name, value in self.settings.items():
            if isinstance(value, bool):
                words += [flag_name(name)] * value
                continue
            for item in _flag_values(value):
                words += [flag_name(name), item]
        return typed(*words)


def new_record(
    title: str, model: Mapping[str, bytes], data: Mapping[str, bytes], settings: dict[str, Any]
) -> Record:
    """The record of a run about to begin. The model's own file comes first in `model`."""
    digests = {name: digest(content) for name, content in {**model, **data}.items()}
    return Record(title, next(iter(model)), next(iter(data)), digests, settings, versions())


def digest(content: bytes) -> str:
    """A file's fingerprint. Git and Windows may change line ends, which changes no meaning."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def typed(*words: object) -> str:
    """A command, quoted for this system's shell. Windows' cmd knows no single quotes."""
    texts = [str(word) for word in words]
    return subprocess.list2cmdline(texts) if sys.platform == "win32" else shlex.join(texts)


def flag_name(setting: str) -> str:
    """A setting as it is typed."""
    return "--" + setting.replace("_", "-")


def _flag_values(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{name}={given}" for name, given in value.items()]
    return [str(item) for item in (value if isinstance(value, list) else [value])]
