"""From text to one lark tree a line, or to a message about what is wrong with the line."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput

from skm_infer import limits
from skm_infer.errors import InputError, Source
from skm_infer.formats.reactions.syntax_errors import explain
from skm_infer.formats.text import plain_characters
from skm_infer.network.arithmetic import too_deep
from skm_infer.network.indices import member, split_member

_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
_LINE_END = re.compile(r"\r\n?|\n")
_OPEN_LIST = re.compile(r"\s*(param|species|let)\b.*=\s*\[", re.IGNORECASE)
_BRACKET = re.compile(r"""(?<=[\w"])(\s*)\[(?=\s*(\w*))""")  # after a name; and its first word
_LAST_BRACKET = re.compile(r"\[(?:[^][]|\[[^][]*\])*\]\s*(?:$|for\b)")
_VARIABLES = re.compile(r"(?:\bfor\b|,)\s*(\w+)(?=(?:\s*,\s*\w+){0,20}\s+in\b)")
_OPTIONS = frozenset(
    ["reported", "only_ode", "noise", "fires_at_start", "uses_trigger_values", "not_persistent"]
)


@dataclass(frozen=True)
class Line:
    """One statement. `text` has plain characters, and columns refer to it."""

    file: str
    number: int | None
    text: str
    typed: str = ""  # as it stood in the file
    labels: str | None = None  # of one of the copies that a `for` makes: "with a = child"

    def with_labels(self, scope: Mapping[str, tuple[object, str]]) -> "Line":
        """The line as the copy for some variables, each with its label and index."""
        labels = ", ".join(name.rstrip("'") + f" = {own}" for name, (own, _) in scope.items())
        return replace(self, labels=f"with {labels}" if labels else None)

    def at(self, place: Tree | Token | int) -> Source:
        """The source of a column, a token, or the first token of a tree."""
        if isinstance(place, Tree):
            tokens = place.scan_values(lambda value: isinstance(value, Token))
            place = next(tokens, None) or 1
        column = place.column if isinstance(place, Token) else place
        return Source(self.file, self.number, column, self.text, self.labels)

    def name(self, token: Token) -> str:
        """The name that a bare or quoted token spells."""
        name = unquote(token)
        if not name.strip() or len(name) > limits.MAX_NAME_LENGTH:
            raise InputError(
                f"a name must have 1 to {limits.MAX_NAME_LENGTH} characters",
                "Choose another name.",
                self.at(token),
            )
        return name

    @property
    def code(self) -> str:
        """The text without its comment, and with what is quoted masked by quotation marks."""
        return _QUOTED_OR_COMMENT.sub(
            lambda found: "" if found[0][0] == "#" else '"' * len(found[0]), self.text
        ).rstrip()

    @property
    def uncommented(self) -> str:
        """The text without its comment."""
        return self.text[: len(self.code)]

    def tables(self) -> list[str]:
        """What is quoted as the whole value of a name with a subscript, as a table's file is."""
        found = re.finditer(r'\]\s*=\s*("+)(?=\s*(?:[,~[]|for\b|$))', self.code)
        return [self.text[slice(*each.span(1))] for each in found]

    @property
    def is_index(self) -> bool:
        """Whether this is an `index` line."""
        return bool(re.match(r"(?i)\s*index\b", self.code)) and not _arrow().search(self.code)

    def parse(self, start: str | None = None, subscripts: Collection[str] = ()) -> Tree:
        """The line's tree under a start rule: by default "reaction" or "statement".

        `subscripts` are the names of the file's indices, and their labels.
        """
        code = self.code
        self._check_extent(code)
        start = start or ("reaction" if _arrow().search(code) else "statement")
        try:
            return _parser().parse(self._marked(code, start, subscripts), start=start)
        except UnexpectedInput as error:
            ended = getattr(getattr(error, "token", None), "type", "") == "$END"
            column = len(code) + 1 if ended else error.column
            raise explain(start, code, self.at(column)) from None

    def _marked(self, code: str, start: str, subscripts: Collection[str]) -> str:
        """The text with a sign of its own for each bracket that opens a subscript.

        The grammar cannot tell `S[a]` from an option, `x[reported]`, or from a column of the data,
        `param k[strain]`.
        """
        text, variables = list(self.text), set(_VARIABLES.findall(code))
        is_param = start == "statement" and code.lstrip()[:5].lower() == "param"
        for found in _BRACKET.finditer(code):
            (blank, word), at = found.groups(), found.end() - 1
            is_known = word in subscripts or word in variables
            if word in _OPTIONS and _LAST_BRACKET.match(code, at):
                is_subscript = is_known and not blank
            elif blank or (is_param and code.count("(", 0, at) == code.count(")", 0, at)):
                is_subscript = is_known or bool(subscripts and not word.isidentifier())
            else:
                is_subscript = True
            text[at] = "⟦" if is_subscript else "["
        return "".join(text)

    def _check_extent(self, code: str) -> None:
        depth = 0
        for bracket in re.finditer(r"[][()]", code):
            depth += 1 if bracket[0] in "([" else -1
            if depth > limits.MAX_NESTING:
                raise too_deep().at(self.at(bracket.end()))
        if len(code) > limits.MAX_LINE_LENGTH:
            raise InputError(
                f"the line is longer than the limit of {limits.MAX_LINE_LENGTH:,} characters",
                "Write one statement a line, and shorten its expressions.",
                self.at(1),
            )


def lines(text: str, file: str) -> Iterator[Line]:
    """The lines that are neither blank nor comments. A list in brackets may run over several."""
    if len(text) > limits.MAX_REACTION_FILE_LENGTH:
        raise InputError(
            f"the file is longer than the limit of {limits.MAX_REACTION_FILE_LENGTH:,} characters",
            "Check that it is a reaction file, and reduce the model if it is.",
            Source(file),
        )
    numbered = enumerate(_LINE_END.split(text), 1)
    found = (Line(file, number, plain_characters(typed), typed) for number, typed in numbered)
    for line in found:
        parts, depth = [line], _depth(line) if _OPEN_LIST.match(line.code) else 0
        while depth > 0 and (following := next(found, None)) is not None:
            parts.append(following)
            depth += _depth(following)
        if len(parts) > 1 and depth <= 0:  # else the first line's bracket is reported
            yield replace(line, text=" ".join(part.uncommented.strip() for part in parts))
        elif line.code:
            yield line


def _depth(line: Line) -> int:
    return line.code.count("[") - line.code.count("]")


def branches(tree: Tree) -> list[Any]:
    """A tree's children. The grammar, not their type, says which are tokens and which trees."""
    return tree.children


def unquote(token: str) -> str:
    """A token without its quotation marks, if it has any. Inside them a mark is doubled."""
    mark = token[0]
    return token[1:-1].replace(2 * mark, mark) if mark in "\"'" else str(token)


def spell(name: str) -> str:
    """A name as it is written in a reaction file: bare if it can be, else quoted."""
    family, labels = split_member(name)
    is_bare = family != "not" and bool(_terminal("NAME").fullmatch(family))
    if labels:
        is_bare = is_bare and name == member(family, labels) and all(map(_is_bare_label, labels))
    return name if is_bare else quote(name)


def _is_bare_label(label: str) -> bool:
    is_word = _terminal("NAME").fullmatch(label) and label not in _OPTIONS and label != "not"
    return bool(is_word or re.fullmatch(r"0|[1-9][0-9]{0,17}|[0-9]+(-[0-9]+|\+)", label))


def quote(text: str) -> str:
    """The text between quotation marks."""
    return '"' + text.replace('"', '""') + '"'


@cache
def _parser() -> Lark:
    grammar = files("skm_infer.grammars").joinpath("reactions.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", start=["reaction", "statement", "column"])


@cache
def _terminal(name: str) -> re.Pattern:
    return re.compile(_parser().get_terminal(name).pattern.to_regexp())


@cache
def _arrow() -> re.Pattern:
    return re.compile(f"{_terminal('ONE_WAY').pattern}|{_terminal('BOTH_WAYS').pattern}")
