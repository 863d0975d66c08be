"""The `skm-infer` program."""

import gc
import io
import logging
import os
import sys
from typing import Annotated

import typer

from skm_infer.cli import inference, models, runs, simulate
from skm_infer.cli.command import INTERRUPTED, as_command
from skm_infer.cli.printing import NoticeHandler, print_text
from skm_infer.jobs.notices import log
from skm_infer.results.versions import own_version

_COMMANDS = (
    *(inference.fit, inference.loglik, simulate.simulate),
    *(models.show, models.convert, models.library),
    *(runs.resume, runs.report, runs.predict, runs.compare, inference.calibrate),
)
_NOTICES = NoticeHandler()

app = typer.Typer(
    name="skm-infer",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["--help", "-h"]},
)
for _function in _COMMANDS:
    app.command()(as_command(_function))


def _print_version(asked: bool) -> None:
    if asked:
        print_text(f"skm-infer {own_version()}")
        raise typer.Exit


@app.callback()
def _begin(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", is_eager=True, callback=_print_version
        ),
    ] = False,
) -> None:
    """Bayesian inference for stochastic kinetic models, from a reaction list or an SBML file."""
    log.setLevel(logging.INFO)
    log.addHandler(_NOTICES)


def main() -> None:
    """Run the command line."""
    # Importing sympy and numba makes a million lasting objects. Searching them for cycles
    # again and again, and once more at exit, would be a tenth of a small fit's time.
    gc.set_threshold(200_000, 20, 100)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Redirected output is UTF-8 like every file written here, whatever the locale.
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        app(prog_name="skm-infer")
    except SystemExit as ending:
        if isinstance(ending.code, int) and ending.code in INTERRUPTED:
            os._exit(ending.code)  # threads in compiled code would otherwise be waited for
        gc.freeze()
        raise
