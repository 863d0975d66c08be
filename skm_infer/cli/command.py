"""What every command shares: flags made from the table of settings, and the exit statuses."""

import inspect
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from skm_infer.cli.printing import say
from skm_infer.errors import InputError
from skm_infer.jobs import settings as table
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.signals import Interrupted, on_signals
from skm_infer.results.record import flag_name

BAD_INPUT = 2
NOT_CONVERGED = 3
_SIGNALLED = 128
INTERRUPTED = (_SIGNALLED + signal.SIGINT, _SIGNALLED + signal.SIGTERM)
_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE

_PANELS = {"Model and data": table.STUDY, "Method": table.SAMPLER, "Stopping": table.STOPPING}


def argument(metavar: str, help: str) -> Any:
    """A positional path. The job that opens it explains what is wrong with it."""
    return typer.Argument(metavar=metavar, help=help, show_default=False, readable=False)


ModelPath = Annotated[Path, argument("MODEL", "A reaction file or an SBML file.")]
DataPath = Annotated[Path, argument("DATA", "A table: CSV, TSV or xlsx.")]
RunPath = Annotated[Path, argument("RUN", "A run folder that fit wrote.")]


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Give `function(*arguments, settings)` the flags that `COMMANDS` lists under its name."""
    name = function.__name__
    arguments = [p for p in inspect.signature(function).parameters.values() if p.name != "settings"]

    def command(**given: Any) -> None:
        positional = {p.name: given.pop(p.name) for p in arguments}
        # An absent switch or list must not override the --config file.
        flags = {key: value for key, value in given.items() if value not in (None, False, [])}
        with _exit_statuses():
            function(**positional, settings=resolve(name, flags))

    parameters = [*arguments, *map(_option, table.COMMANDS[name])]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    command.__name__, command.__doc__ = name, function.__doc__
    return command


def _option(name: str) -> inspect.Parameter:
    """Values stay text here, so that a flag, a YAML key and a keyword are read alike."""
    flag = table.FLAGS[name]
    panel = next((title for title, names in _PANELS.items() if name in names), None)
    option = typer.Option(
        flag_name(name), metavar=flag.metavar, help=flag.help, rich_help_panel=panel
    )
    kind: Any = bool if flag.metavar is None else (list[str] if flag.repeatable else str) | None
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[kind, option],
    )


@contextmanager
def _exit_statuses() -> Iterator[None]:
    try:
        with on_signals(_interrupt):
            try:
                yield
            finally:
                sys.stdout.flush()
    except InputError as error:
        _fail(BAD_INPUT, f"error: {error}")
    except Interrupted as interruption:
        _fail(_SIGNALLED + interruption.number, f"interrupted. {interruption.advice}".strip())
    except MemoryError:
        _fail(BAD_INPUT, "error: out of memory\nAsk for fewer particles, steps, runs or rows.")
    except BrokenPipeError:
        _abandon_output()
        raise typer.Exit(_CLOSED_PIPE) from None
    except OSError as error:
        if error.filename is None:
            _abandon_output()
        place = error.filename or "standard output"
        remedy = "Check the path, its permissions and the room on the disk."
        _fail(BAD_INPUT, f"error: {place}: {error.strerror or error}\n{remedy}")


def _interrupt(number: int) -> None:
    raise Interrupted(number)


def _fail(status: int, message: str) -> NoReturn:
    say(message)
    raise typer.Exit(status)


def _abandon_output() -> None:
    """Python would try the stream again as it exits, and print a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
