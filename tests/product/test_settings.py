import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from product.driving import cli, finish, refused, start

import skm_infer
from skm_infer import InputError
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.settings import COMMANDS, FLAGS
from skm_infer.results.record import new_record

HEAVY = {"numpy", "sympy", "numba", "scipy", "lark", "matplotlib", "xarray", "h5py", "jinja2"}


def configured(text, command="fit", **given):
    Path("settings.yaml").write_text(text)
    return resolve(command, {"config": "settings.yaml", **given})


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "skm_infer", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & HEAVY


def test_the_version_is_printed():
    assert cli("--version").out == f"skm-infer {skm_infer.__version__}\n"


@pytest.mark.parametrize(
    ("flag", "value", "remedy"),
    [
        ("--dt", "0", "above 0"),
        ("--dt", "nan", "above 0"),
        ("--dt", "0,5", "above 0"),
        ("--rho", "1", "under 1"),
        ("--particles", "1000000000", "from 1 to"),
        ("--particles", "2.5", "whole number"),
        ("--chains", "0", "from 1 to"),
        ("--seed", "-1", "from 0 to"),
        ("--filter", "gided", "Did you mean 'guided'"),
        ("--set", "b", "NAME=VALUE"),
        ("--set", "b=__import__('os')", "NAME=VALUE"),
        ("--estimate", "b,,d", "commas"),
        ("--count-scale", "-3", "avogadro"),
        ("--decimal", "colon", "point or comma"),
    ],
)
def test_a_bad_value_is_refused_with_its_flag_and_a_remedy(flag, value, remedy):
    assert refused(cli("fit", "model.rxn", "data.csv", flag, value), flag, remedy)
    assert sorted(path.name for path in Path().iterdir()) == ["data.csv", "model.rxn"]


@given(
    name=st.sampled_from(sorted(set(FLAGS) - {"config"})),
    value=st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
        max_leaves=4,
    ),
)
def test_any_value_is_refused_or_read_as_one_that_reads_back(name, value):
    command = next(command for command, names in COMMANDS.items() if name in names)
    try:
        settings = resolve(command, {name: value})
    except InputError as error:
        assert name.replace("_", "-") in str(error)
    else:
        assert resolve(command, {name: getattr(settings, name)}) == settings


def test_a_reports_command_sets_the_same_numbers_and_dates():
    given = resolve("fit", {"set": ["k=0.1", "shut=2021-03-01", "m[a,b]=1e-9"]}).given(("set",))
    record = new_record("", {"model.rxn": b""}, {"data.csv": b""}, given)
    assert resolve("fit", {"set": shlex.split(record.command())[5::2]}).set == given["set"]


def test_the_command_line_wins_name_by_name():
    text = "dt: 1e-1\nparticles: 1e2\nset: {b: 1, d: 2}\ncolumn: {y: X, z: 2*X}\njson: true"
    settings = configured(text, particles="7", set=["d=3"], column=["z=3*X"])
    assert (settings.dt, settings.particles, settings.json) == (0.1, 7, True)
    assert settings.set == {"b": 1, "d": 3}
    assert settings.column == ["y=X", "z=3*X"]


def test_a_stopping_rule_replaces_that_of_the_file():
    assert configured("iterations: 100000", target_ess=50).iterations is None
    assert configured("target-ess: 50\nmax-iterations: 9", iterations=5).max_iterations is None


def test_an_unknown_key_gets_a_suggestion():
    Path("bad.yaml").write_text("partciles: 3")
    result = cli("fit", "model.rxn", "data.csv", "--config", "bad.yaml")
    assert refused(result, "bad.yaml", "partciles", "Did you mean 'particles'")


def test_another_commands_key_is_mentioned_and_left_aside():
    Path("both.yaml").write_text("chains: 3\njson: yes")
    result = cli("show", "model.rxn", "--config", "both.yaml")
    assert result.out.startswith("{")
    assert "does not use these keys of both.yaml: chains" in result.err


def test_an_unknown_keyword_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'target_ess'"):
        skm_infer.fit("model.rxn", "data.csv", targetess=5)


def test_a_long_seed_keeps_every_digit():
    assert resolve("fit", {"seed": str(2**62 + 1)}).seed == 2**62 + 1


def test_a_closed_pipe_ends_quietly():
    process = start("library")
    process.stdout.close()
    assert process.stderr.read() == ""
    assert process.wait() == 141
    process.stderr.close()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_to_a_full_disk_is_an_error():
    with open("/dev/full", "w") as full:
        assert refused(finish(start("library", stdout=full)), "No space left")


def test_another_sampler_sets_aside_the_files_rho():
    Path("paper.yaml").write_text("sampler: cpmmh\nrho: 0.99\n")
    assert resolve("fit", {"config": "paper.yaml", "sampler": "pmmh"}).rho is None
    assert resolve("fit", {"config": "paper.yaml", "sampler": "cpmmh"}).rho == 0.99
