"""The manual is true: its commands run, its links resolve, and the install that it gives works."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

import pytest

import skm_infer
from skm_infer.jobs.settings import COMMANDS, FLAGS
from skm_infer.results.record import flag_name

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)(.*)\n((?s:.*?))^```$", re.MULTILINE)
# These need a clone or a new environment. The tests of installing, below, stand in for them.
SET_UP = re.compile(r"\b(pip|venv|git clone|pytest|ruff|mypy|lint-imports)\b|\.ci/run")
BENCHMARK = re.compile(r"benchmarks/\w+\.py")
NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]\d+)?")
SECONDS = 900  # a guard against hanging, far above any command's time


class Block(NamedTuple):
    language: str
    label: str  # title="FILE" makes a file, and `output` quotes what was last printed
    text: str


def blocks(page):
    return [Block(a, b.strip(), c) for a, b, c in FENCE.findall(page.read_text(encoding="utf-8"))]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def run(*command, **options):
    """What a command prints on both streams. It must succeed."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    done = subprocess.run(list(map(str, command)), timeout=SECONDS, **streams, **options)
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}"
    return done.stdout


def run_shell(text):
    lines = text.replace("\\\n", " ").splitlines()
    if any("git clone" in line for line in lines):
        lines = [line for line in lines if not line.startswith("cd ")]
    kept = [line for line in lines if not SET_UP.search(line) and not BENCHMARK.search(line)]
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    return run("bash", "-eo", "pipefail", "-c", "\n".join(kept), env=os.environ | {"PATH": path})


def outline(text):
    """The lines without their numbers, whose last digits vary between kinds of processor."""
    return [" ".join(NUMBER.sub("#", line).split()) for line in text.splitlines()]


def is_excerpt(quoted, printed):
    """Whether the quoted lines were printed, in order. '...' marks lines that are left out."""
    remaining = iter(outline(printed))
    return all(line in remaining for line in outline(quoted) if line not in ("", "..."))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {block.language for block in blocks(page)}],
    ids=lambda page: page.name,
)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, capsys):
    names, printed = {"__name__": "__main__"}, ""
    with contextlib.chdir(tmp_path):
        for block in blocks(page):
            if title := re.fullmatch(r'title="(.+)"', block.label):
                Path(title[1]).write_text(block.text, encoding="utf-8")
            elif block.label == "output":
                assert is_excerpt(block.text, printed), f"{block.text}\nis not in\n{printed}"
            elif block.language == "sh":
                printed = run_shell(block.text)
            elif block.language == "python":
                capsys.readouterr()
                exec(compile(block.text, page.name, "exec"), names)
                printed = capsys.readouterr().out


def benchmark_commands():
    lines = (line for page in PAGES for line in page.read_text(encoding="utf-8").splitlines())
    found = (re.search(r"python (benchmarks/\w+\.py[^`#|]*)", line) for line in lines)
    return sorted({match[1].strip() for match in found if match})


@pytest.mark.slow
@pytest.mark.parametrize("command", benchmark_commands())
def test_a_benchmark_takes_the_flags_shown(command):
    script, *arguments = shlex.split(command)
    usage = run(sys.executable, script, "--help", cwd=ROOT)
    assert "usage:" in usage
    assert all(argument in usage for argument in arguments if argument.startswith("--"))


@pytest.mark.slow
@pytest.mark.parametrize("script", ["iteration.py"])
def test_a_cheap_benchmark_runs(script, shared):
    assert "|" in run(sys.executable, f"benchmarks/{script}", "--quick", cwd=ROOT)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        file, _, anchor = target.partition("#")
        yield (page.parent / file).resolve() if file else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {file for file, _ in links(PAGES[0])}


def test_every_command_flag_and_public_name_is_documented():
    manual = "\n".join(map(prose, PAGES[1:]))
    names = [*map(flag_name, FLAGS), "--version", *COMMANDS, *skm_infer.__all__]
    assert not [name for name in names if not re.search(rf"`[^`\n]*{name}(?![\w-])", manual)]


def test_no_block_escapes_the_test_by_its_label():
    found = {(block.language, block.label.partition("=")[0]) for p in PAGES for block in blocks(p)}
    assert found <= {
        ("sh", ""),
        ("python", ""),
        ("text", ""),
        ("text", "title"),
        ("text", "output"),
    }


@pytest.fixture
def clone(tmp_path):
    """The working tree as a repository of its own, so that building leaves nothing in this one."""
    folder = tmp_path / "clone"
    junk = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "tests")
    shutil.copytree(ROOT, folder, ignore=junk)
    shutil.copy(ROOT / ".gitignore", folder)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=no")
    for step in (("init",), ("add", "."), (*author, "commit", "--message", "All")):
        run("git", *step, cwd=folder)
    return folder


def as_wheel(clone):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", clone / "dist", clone)
    (wheel,) = (clone / "dist").glob("*.whl")
    return wheel


def as_git_url(clone):
    return f"git+{clone.as_uri()}"


def files_in(folder):
    found = (path for path in folder.rglob("*.*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in found}


@pytest.mark.slow
@pytest.mark.parametrize("source", [as_wheel, as_git_url])
def test_an_installed_copy_fits_a_bare_reaction_list(source, clone, tmp_path):
    target, work = tmp_path / "installed", tmp_path / "work"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source(clone))
    package = target / "skm_infer"
    assert files_in(clone / "skm_infer") <= files_in(package)
    for folder in ("grammars", "model_library"):
        assert files_in(clone / folder) == files_in(package / folder)
    shutil.rmtree(clone)

    def python(*arguments):
        """-S passes over an editable install, which would supply whatever the copy lacks."""
        path = os.pathsep.join([str(target), *filter(is_library_folder, sys.path)])
        return run(
            sys.executable, "-S", *arguments, cwd=work, env=os.environ | {"PYTHONPATH": path}
        )

    work.mkdir()
    assert python("-c", "import skm_infer; print(skm_infer.__file__)").startswith(str(package))
    program = target / "bin" / "skm-infer"
    assert "lotka_volterra" in python(program, "library")
    python(program, "library", "lotka_volterra", "example")
    reactions = "Prey -> 2 Prey : c1\nPrey + Predator -> 2 Predator : c2\nPredator -> 0 : c3\n"
    (work / "bare.rxn").write_text(reactions)
    printed = python(program, "fit", "bare.rxn", "example/data.csv")
    assert "The chains converged" in printed
    assert "assumed: c1 is estimated" in printed
    assert "assumed: column Prey has normal noise" in printed
    assert "<svg" in (work / "bare-run" / "report.html").read_text(encoding="utf-8")


def is_library_folder(folder):
    return Path(folder).name in ("site-packages", "dist-packages")
