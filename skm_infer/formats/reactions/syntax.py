"""From text to one lark tree a line, or to a message about what is wrong with the line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput

from skm_infer import limits
from skm_infer.errors import InputError, Source
from skm_infer.formats.reactions.syntax_errors import explain
from skm_infer.formats.text import plain_characters
from skm_infer.network.arithmetic import too_deep

_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
_LINE_END = re.compile(r"\r\n?|\n")


@dataclass(frozen=True)
class Line:
    """One statement. `text` has plain characters, and columns refer to it."""

    file: str
    number: int | None
    text: str
    typed: str = ""  # as it stood in the file

    def at(self, place: Tree | Token | int) -> Source:
        """The source of a column, a token, or the first token of a tree."""
        if isinstance(place, Tree):
            tokens = place.scan_values(lambda value: isinstance(value, Token))
            place = next(tokens, None) or 1
        column = place.column if isinstance(place, Token) else place
        return Source(self.file, self.number, column, self.text)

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

    def parse(self, start: str | None = None) -> Tree:
        """The line's tree under a start rule: by default "reaction" or "statement"."""
        code = self.code
        self._check_extent(code)
        start = start or ("reaction" if _arrow().search(code) else "statement")
        try:
            return _parser().parse(self.text, start=start)
        except UnexpectedInput as error:
            ended = getattr(getattr(error, "token", None), "type", "") == "$END"
            column = len(code) + 1 if ended else error.column
            raise explain(start, code, self.at(column)) from None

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
    """The lines that are neither blank nor comments."""
    if len(text) > limits.MAX_REACTION_FILE_LENGTH:
        raise InputError(
            f"the file is longer than the limit of {limits.MAX_REACTION_FILE_LENGTH:,} characters",
            "Check that it is a reaction file, and reduce the model if it is.",
            Source(file),
        )
    for number, typed in enumerate(_LINE_END.split(text), 1):
        line = Line(file, number, plain_characters(typed), typed)
        if line.code:
            yield line


def branches(tree: Tree) -> list[Any]:
    """A tree's children. The grammar, not their type, says which are tokens and which trees."""
    return tree.children


def unquote(token: str) -> str:
    """A token without its quotation marks, if it has any. Inside them a mark is doubled."""
    mark = token[0]
    return token[1:-1].replace(2 * mark, mark) if mark in "\"'" else str(token)


def spell(name: str) -> str:
    """A name as it is written in a reaction file: bare if it can be, else quoted."""
    return name if name != "not" and _terminal("NAME").fullmatch(name) else quote(name)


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
