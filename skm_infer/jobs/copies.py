"""A run's own copies of its model and data, by file name. Seldom needs a heavy library."""

import io
import os
import re
from pathlib import Path
from typing import Any

from skm_infer.formats.archives import archive_ending, unpacked
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.text import decode, is_markup, plain_characters, read_bytes

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")


def of_model_file(path: Path, content: bytes | None = None) -> dict[str, bytes]:
    """The model's file, and then those that it names. An archive stays packed."""
    content = read_bytes(path) if content is None else content
    text = decode(unpacked(content, str(path)), str(path)).text
    if is_markup(text):
        return {_sbml_name("model", content): content}
    files = of_model_text(text, path.parent, str(path))
    return files if len(files) > 1 else {f"model.rxn{archive_ending(content) or ''}": content}


def of_model_text(text: str, folder: Path, file: str = "<model>") -> dict[str, bytes]:
    """The same for a reaction file's text. It is pointed at the copies of the files it names."""
    if not re.search(r"""(?im)(^|\r)\s*import\b|\]\s*=\s*["']""", plain_characters(text)):
        return {"model.rxn": text.encode()}
    from skm_infer.formats.reactions.imports import find_import, named_path
    from skm_infer.formats.reactions.syntax import lines, unquote

    read, rewritten, files = list(lines(text, file)), re.split(r"\r\n?|\n", text), {}
    found = find_import(read, folder)
    if found is not None and os.path.isfile(found.path):  # else reading the model will say so
        imported = read_bytes(found.path)
        files[name := _sbml_name("imported", imported)] = imported
        rewritten[(found.source.line or 1) - 1] = f'import "{name}"'
    names: dict[Path, str] = {}
    for line in read:
        for table in line.tables():
            if os.path.isfile(path := named_path(line, unquote(table), folder)):
                name = names.setdefault(path, _table_name(path, len(names) + 1))
                files[name] = read_bytes(path)
                for i, typed in enumerate(rewritten):
                    if table in (plain := plain_characters(typed)):
                        pointed = re.sub(rf"(\]\s*=\s*){re.escape(table)}", rf'\1"{name}"', plain)
                        rewritten[i] = pointed
    return {"model.rxn": ("\n".join(rewritten) if files else text).encode(), **files}


def _table_name(path: Path, number: int) -> str:
    """A name that no other file of a run folder has, and that every system allows."""
    return f"table{number}-{re.sub(r'[^A-Za-z0-9._-]', '_', path.name)[-60:]}"


def _sbml_name(stem: str, content: bytes) -> str:
    return f"{stem}.xml{archive_ending(content) or ''}"


def of_data(data: Any, options: TableOptions) -> dict[str, bytes]:
    """The table's file, or else CSV that `options` read back as the same numbers."""
    if isinstance(data, str | os.PathLike):
        ending = Path(data).suffix.lower()
        return {f"data{ending if ending in _TABLE_ENDINGS else '.csv'}": read_bytes(data)}
    from skm_infer.formats.tables.in_memory import read_in_memory
    from skm_infer.formats.tables.writer import write_csv

    def written(cell: str | float) -> str | float:
        is_comma = options.decimal_mark == "," and isinstance(cell, float)
        return repr(cell).replace(".", ",") if is_comma else cell

    table, stream = read_in_memory(data), io.StringIO()
    write_csv(stream, table.header, (map(written, row) for row in zip(*table.columns, strict=True)))
    # A byte-order mark overrules --encoding, which was never meant for this file.
    return {"data.csv": stream.getvalue().encode("utf-8-sig" if options.encoding else "utf-8")}
