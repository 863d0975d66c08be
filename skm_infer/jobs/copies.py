"""A run's own copies of its model and data, made without any heavy library."""

import os
import re
from pathlib import Path
from typing import Any

from skm_infer.formats.text import decode, plain_characters, read_bytes

_IMPORT = re.compile(r"""^([ \t]*import[ \t]*)(["'])(.+?)\2""", re.MULTILINE)


def of_model_file(path: Path) -> dict[str, bytes]:
    """By name, the model's file and then those that it imports."""
    content = read_bytes(path)
    text = decode(content, str(path)).text
    if text.lstrip().startswith("<"):
        return {"model.xml": content}
    files = of_model_text(text, path.parent)
    return files if len(files) > 1 else {"model.rxn": content}


def of_model_text(text: str, folder: Path) -> dict[str, bytes]:
    """The same for a reaction file's text, in which each `import` is pointed at its copy."""
    return {"model.rxn": text.encode()}


def of_data(data: Any) -> dict[str, bytes]:
    """By name, the table's file."""
    return {}
