"""Settings files: a YAML mapping from flags to their values."""

import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import yaml

from skm_infer.errors import InputError, Source
from skm_infer.formats.text import decode, plain_characters, read_bytes
from skm_infer.limits import MAX_SETTINGS_BYTES, MAX_SETTINGS_DEPTH, MAX_SETTINGS_VALUES

_FORM = "Write one setting a line, as in `particles: 100`, with a space after the colon."
_TAG = "tag:yaml.org,2002:"
# PyYAML follows YAML 1.1, where 1e-3 is text, 010 is eight, 1:30 is ninety and 2020-01-01 a date.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": r"[-+]?[0-9]+(?:_[0-9]+)*",
    "float": r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.inf)|\.nan",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """The safe loader, reading numbers as people mean them and refusing what is ambiguous."""

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(node.value)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, TypeError, AttributeError):  # such as `!!int many`
            raise _fault("this value cannot be read", node) from None


class _Dumper(yaml.SafeDumper):
    """The safe dumper, quoting whatever text `_Loader` would take for something else."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar(f"{_TAG}str", text, None if text.isprintable() else '"')


_Loader.yaml_implicit_resolvers = {}
for _kind, _pattern in _SCALARS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor(f"{_TAG}int", _Loader.construct_decimal)
_Dumper.add_representer(str, _Dumper.represent_text)


def read_settings(path: str | os.PathLike) -> dict[str, Any]:
    """The file's settings. Keys come back in lower case, with underscores for dashes."""
    content = read_bytes(path)
    if len(content) > MAX_SETTINGS_BYTES:
        raise InputError(
            f"a settings file may hold {MAX_SETTINGS_BYTES // 2**10} KiB at most",
            "Check that it is the right file.",
            Source(str(path)),
        )
    decoded = decode(content, str(path))
    tab = min(map(len, re.findall(r"^ +(?=[^\s#])", decoded.text, re.MULTILINE)), default=2)
    lines = [_tidy(line, min(tab, 8)) for line in decoded.text.split("\n")]
    try:
        if decoded.guess:
            _require_ascii("\n".join(lines))
        return _parse("\n".join(lines))
    except yaml.MarkedYAMLError as error:
        cause = ", ".join(filter(None, [error.context, error.problem]))
        unfinished = isinstance(error, yaml.scanner.ScannerError) and error.context_mark
        mark = unfinished or error.problem_mark
        assert mark is not None
        source = Source(str(path), mark.line + 1, mark.column + 1, lines[mark.line])
        raise InputError(cause, error.note or _FORM, source) from None
    except yaml.reader.ReaderError as error:
        line = "\n".join(lines).count("\n", 0, error.position) + 1
        source = Source(str(path), line, text=lines[line - 1])
        raise InputError("this line holds a control character", "Delete it.", source) from None


def write_settings(settings: Mapping[str, Any]) -> str:
    """YAML that `read_settings` reads back, with the keys spelt as flags are."""
    flags = {key.replace("_", "-"): _plain(value) for key, value in settings.items()}
    dump: Callable[..., Any] = partial(
        yaml.dump, flags, Dumper=_Dumper, sort_keys=False, width=2**30
    )
    text = dump(allow_unicode=True)
    # Typographic characters survive the reader's tidying only as escapes.
    return text if plain_characters(text) == text else dump(allow_unicode=False)


def _tidy(line: str, tab: int) -> str:
    """A line without pasted typography, tabs for indentation or a Markdown fence."""
    line = plain_characters(line)
    if line.startswith("```"):
        return ""
    line = re.sub(r"^([^'\"#]*?:)\t+", r"\1 ", line.rstrip(" \t"), count=1)
    line = re.sub(r"(?<!\t)\t+#", " #", line)
    return re.sub(r"^[ \t]+", lambda indent: indent[0].expandtabs(tab), line)


def _require_ascii(text: str) -> None:
    """Under a guessed code page, other letters would make a path or a name silently wrong."""
    _check_size(text)
    for token in yaml.scan(text, _Loader):
        if isinstance(token, yaml.ScalarToken) and not token.value.isascii():
            cause = "the file is not UTF-8, so these letters could be read in several ways"
            raise _fault(cause, token, "Save it as UTF-8.")


def _parse(text: str) -> dict[str, Any]:
    _check_size(text)
    loader = _Loader(text)
    root = loader.get_single_node()
    if root is None or root.tag == f"{_TAG}null":
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise _fault("this is not a list of `name: value` settings", root)
    for key, _ in root.value:
        if isinstance(key, yaml.ScalarNode) and key.tag != f"{_TAG}merge":
            key.value = re.sub(r"[-\s]", "_", key.value.strip().lstrip("-")).lower()
    _check_keys(root)
    return loader.construct_document(root)


def _check_size(text: str) -> None:
    """Count what the aliases stand for, before anything is built."""
    total = 0
    sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            circular = any(anchor == event.anchor for anchor, _ in open_collections)
            total += MAX_SETTINGS_VALUES if circular else sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = total - before
        elif isinstance(event, yaml.ScalarEvent):
            total += 1
        if total > MAX_SETTINGS_VALUES or len(open_collections) > MAX_SETTINGS_DEPTH:
            raise _fault(
                f"the settings pass the limit of {MAX_SETTINGS_VALUES:,} values, aliases "
                f"included, or of {MAX_SETTINGS_DEPTH} levels",
                event,
            )


def _check_keys(node: yaml.Node) -> None:
    """Make every key text (a parameter may be called `on`), and refuse one that repeats."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_keys(item)
    if not isinstance(node, yaml.MappingNode):
        return
    lines: dict[str, int] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _fault("a setting's name must be a word", key)
        if key.value in lines:
            cause = f"'{key.value}' is already set on line {lines[key.value]}"
            raise _fault(cause, key, "Keep one of them. Several values go in a list: [a, b].")
        lines[key.value] = key.start_mark.line + 1
        if key.tag != f"{_TAG}merge":
            key.tag = f"{_TAG}str"
        _check_keys(value)


def _fault(cause: str, place: Any, remedy: str = _FORM) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=cause, problem_mark=place.start_mark, note=remedy)


def _plain(value: Any) -> Any:
    """The value in the types that YAML has."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
