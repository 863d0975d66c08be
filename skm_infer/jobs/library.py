"""The ready-made models that ship with the package."""

from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from skm_infer.errors import InputError, suggest
from skm_infer.results.files import refuse_existing, write_files, writing


def list_entries() -> dict[str, str]:
    """Each model's name, with the comment on the first line of its file."""
    return {name: _headline(folder) for name, folder in _folders().items()}


def copy_entry(name: str, folder: Path | None, overwrite: bool) -> list[Path]:
    """Copy a model's files into `folder`, by default a folder of its name."""
    folders = _folders()
    key = name.lower().replace("-", "_")
    if key not in folders:
        raise InputError(
            f"the library has no model called '{name}'",
            f"{suggest(name, folders)}It has {', '.join(folders)}.",
        )
    folder = Path(name) if folder is None else folder
    contents = {file.name: file.read_bytes() for file in folders[key].iterdir() if file.is_file()}
    paths = [folder / file for file in sorted(contents)]
    # Copying twice is harmless. Only a file that differs has anything to lose.
    changed = [path for path in paths if not _holds(path, contents[path.name])]
    refuse_existing(changed, overwrite)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_files(folder, contents)
    return paths


def _folders() -> dict[str, Traversable]:
    entries = sorted(resources.files("skm_infer.model_library").iterdir(), key=lambda e: e.name)
    return {entry.name: entry for entry in entries if (entry / "model.rxn").is_file()}


def _headline(folder: Traversable) -> str:
    first_line = (folder / "model.rxn").read_text(encoding="utf-8").partition("\n")[0]
    return first_line.lstrip("# ").rstrip(".")


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content
