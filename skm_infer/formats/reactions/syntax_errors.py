"""What to tell someone whose line does not parse."""

import re
import unicodedata

from skm_infer.errors import InputError, Source, suggest

_FORMS = {
    "reaction": "A reaction reads: A + B -> 2 C : constant   or   name: A -> 0 @ hazard",
    "species": "It reads: species S = 762, I = 1   or   species P ~ poisson(50)",
    "param": "It reads: param K = 20   or   param k ~ gamma(2, 1)   or   param k = 3 ~ gamma(2, 1)",
    "let": "It reads: let N = S + I + R",
    "sde": "It reads: sde x = 0 : drift a * (m - x), noise s",
    "input": "It reads: input temperature",
    "start": "It reads: start 0   or   start 2021-03-01   or   start first - 7",
    "at": "It reads: at 25: X = 50, Y = 0   or   at 10 every 24 until 240: X = X + 5",
    "when": "It reads: when P > 30: P = 0",
    "observe": "It reads: observe y = X   or   observe y ~ normal(X, sd). Quote a column's name "
    'if it is not one word: observe "total cases" ~ ...',
    "import": 'It reads: import "model.xml"',
    "index": "It reads: index age = child, adult, senior   or   index stage = 1..4",
    "column": "It reads: --column 'total=M + 2 * D'",
}
_KEYWORDS = [form for form in _FORMS if form not in ("reaction", "column")]

# Each slip is a pattern over the line, with a NUL where the parser stopped, and its remedy.
_SLIPS = (
    (r"\0;", "Write one statement a line, without semicolons. A rate follows ':' or '@'."),
    (r"\0(//|%|/\*)|/\0[/*]", "A comment begins with '#'."),
    (r"\0[¹²³⁰-ⁿ]", "Write a power with '^', as in X^2."),
    (r"\0(&|\||!(?!=))", "Write 'and', 'or' and 'not' as words."),
    (r"\0[?\ufffd]", "A character seems to have been lost in saving: save the file as UTF-8."),
    (r"\0(<?-+>|<?=>)", "Write one reaction a line."),
    (r"\bfor\b.*\0", "A line ends with its indices: for a in age, k in stage if k < 4."),
    (r"\0[{}]", "Use round brackets."),
    (r"\d,\0\d", "Write numbers with a decimal point and without separators, as in 1234.5."),
    (r"^\s*when\s.*=>", "Write 'at least' as '>='."),
    (r"^\s*when\s[^:]*\0=(?!=)", "Write '==' to compare."),
    (r"\(.*\w\s*\0=(?!=)[^(]*\)", "Give arguments in their order, without names."),
    (r"[:=@(].*[\w)]\s*\0[\w(]", "Two values need a sign between them, such as '*' or ','."),
)


def explain(start: str, code: str, source: Source) -> InputError:
    """The error for a line that the parser left at `source.column`. `code` is `Line.code`."""
    stop = (source.column or 1) - 1
    form = start if start != "statement" else _first_word(code).lower()
    if not code[stop : stop + 1].isprintable():
        return InputError(_cause(form, code, stop), "Delete it: it may be invisible.", source)
    if start == "statement" and form not in _KEYWORDS:
        return _neither(code, source)
    marked = f"{code[:stop][-200:]}\0{code[stop:][:200]}"
    slip = next((remedy for pattern, remedy in _SLIPS if re.search(pattern, marked)), "")
    return InputError(_cause(form, code, stop), f"{slip} {_FORMS[form]}".lstrip(), source)


def _first_word(text: str) -> str:
    found = re.match(r"\s*(\w+|<?[-=]+>|\S?)", text)
    return found[1] if found else ""


def _cause(form: str, code: str, stop: int) -> str:
    rest = code[stop:]
    if rest.startswith('""'):
        return "a quoted name cannot stand here"
    if rest.startswith(("'", '"')):
        return "this quotation mark is never closed"
    if rest:
        found = _first_word(rest)[:40]
        if len(found) == 1 and not (found.isascii() and found.isprintable()):
            return f"unexpected character U+{ord(found):04X} {unicodedata.name(found, '')}".strip()
        return f"unexpected '{found}'"
    if code.count("(") + code.count("[") > code.count(")") + code.count("]"):
        return "a bracket is still open at the end of the line"
    if form == "reaction" and not re.search(r"[>\u2190-\u21ff\u27f0-\u27ff].*[:@]\s*\S", code):
        return "the reaction has no rate"
    return "the line ends before the statement is complete"


def _neither(code: str, source: Source) -> InputError:
    if re.match(r"\s*\w+\s*[=~]", code):
        hint = f"Say what '{_first_word(code)}' is, with 'param', 'species' or 'let' before it. "
    elif re.search(r"[?\ufffd]", code):
        hint = "A character seems to have been lost in saving: save the file as UTF-8. "
    elif re.search("<-|←", code):
        hint = "Write the reaction from left to right. "
    elif code.lstrip().startswith(("//", "%", "/*", ";")):
        hint = "A comment begins with '#'. "
    else:
        hint = suggest(_first_word(code)[:40], _KEYWORDS)
    return InputError(
        "this line is neither a reaction nor a statement",
        f"{hint}A reaction has an arrow, as in 'A -> B : k'. Any other line begins with one of: "
        f"{', '.join(_KEYWORDS)}.",
        source,
    )
