"""Results go to standard output, and all else to standard error. Users' text stays text."""

import logging
import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from skm_infer.results.files import json_text

if TYPE_CHECKING:
    from pandas import DataFrame

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # these could drive a terminal


def print_text(text: str) -> None:
    """Print a result."""
    sys.stdout.write(_CONTROL.sub("?", text).rstrip("\n") + "\n")


def print_json(value: Any) -> None:
    """Print a result as one strict JSON object."""
    sys.stdout.write(json_text(value))


def print_result(as_json: bool, value: Any, text: object) -> None:
    """Print a result in whichever of its two forms was asked for."""
    if as_json:
        print_json(value)
    else:
        print_text(str(text))


def print_table_json(table: "DataFrame") -> None:
    """Print a table as one JSON object, with a list for each column."""
    print_json(table.to_dict("list"))


def say(message: str) -> None:
    """Print something that is not a result."""
    with suppress(OSError):
        print(_CONTROL.sub("?", message), file=sys.stderr, flush=True)


class NoticeHandler(logging.Handler):
    """Prints what the jobs log."""

    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())
