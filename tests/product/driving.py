"""Ways to run the command line, and a small study that fits in a moment."""

import json
import subprocess
import sys
import time
from types import SimpleNamespace

from typer.testing import CliRunner

from skm_infer.cli.main import app

MODEL = """\
birth: 0 -> X : b
death: X -> 0 : d
species X = 200
param b = 40 ~ lognormal(3.7, 0.5)
param d = 0.4 ~ lognormal(-0.9, 0.5)
observe X ~ normal(X, 4)
"""
DATA = {"time": list(range(10)), "X": [203, 161, 149, 127, 124, 109, 113, 98, 106, 95]}
SETTLED = ("--dynamics", "cle", "--dt", "0.25", "--seed", "1")


def write_study(folder):
    (folder / "model.rxn").write_text(MODEL)
    rows = "".join(f"{time},{count}\n" for time, count in zip(*DATA.values(), strict=True))
    (folder / "data.csv").write_text(f"time,X\n{rows}")


def cli(*arguments):
    """In this process, which is quick. Any exception but an exit fails the test."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return SimpleNamespace(status=result.exit_code, out=result.stdout, err=result.stderr)


def fit(*flags):
    return cli("fit", "model.rxn", "data.csv", *SETTLED, *flags)


def start(*arguments, **options):
    """As a process of its own."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "skm_infer", *map(str, arguments)]
    return subprocess.Popen(command, **(streams | options))


def finish(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert "Traceback" not in (err or ""), err
    return SimpleNamespace(status=process.returncode, out=out, err=err)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def refused(result, *words):
    """Whether it ended as bad input does, saying all these words."""
    assert result.status == 2, result
    assert not result.out
    return all(word in result.err for word in words)
