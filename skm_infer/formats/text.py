"""Users' files as text, however they were saved or typed."""

import codecs
import os
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from skm_infer.errors import InputError, Source, suggest
from skm_infer.limits import MAX_FILE_BYTES

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850"),
    *("cp437", "cp932", "gbk", "cp949", "cp950", "latin-1"),
)
_WESTERN = re.compile("[À-ÿŒœŠšŽžμ°±²³]")
_BINARY_FORMATS = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an old-style or password-protected office document",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63", "-"),
        **dict.fromkeys("\u2018\u2019\u201a\u201b\u2032", "'"),
        **dict.fromkeys("\u201c\u201d\u201e\u201f\u2033«»", '"'),
        **dict.fromkeys("\u00a0\u1680\u202f\u205f\u3000\u2028\u2029\x0b\x0c\x85", " "),
        **dict.fromkeys(map(chr, range(0x2000, 0x200B)), " "),
        **dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", ""),
        **dict.fromkeys(map(chr, range(0x202A, 0x202F)), ""),
        **dict.fromkeys("×·⋅∙∗", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("∼˜", "~"),
        **{chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width ASCII
        **{"≤": "<=", "≥": ">=", "≠": "!=", "…": "...", "ˆ": "^", "∶": ":"},
        **{"ﬀ": "ff", "ﬁ": "fi", "ﬂ": "fl", "ﬃ": "ffi", "ﬄ": "ffl"},
        "\u00b5": "\u03bc",  # the micro sign and Greek mu look the same
    }
)


@dataclass(frozen=True)
class Decoded:
    """A file's text. `guess` names the code page, if the file itself did not settle it."""

    text: str
    guess: str | None = None


def read_bytes(path: str | os.PathLike) -> bytes:
    """A file's contents, or an `InputError` that says why they cannot be had."""
    source = Source(str(path))
    try:
        with open(path, "rb") as stream:
            content = stream.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(Path(path).name, _neighbours(Path(path)))
        raise InputError("there is no such file", f"{hint}Check the path.", source) from None
    except IsADirectoryError:
        raise InputError("this is a folder", "Name a file inside it.", source) from None
    except (OSError, ValueError) as error:
        cause = f"the file cannot be read: {getattr(error, 'strerror', None) or error}"
        raise InputError(cause, "Check the path and its permissions.", source) from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB",
            "Check that it is the right file, and leave out what the model does not use.",
            source,
        )
    return content


def decode(
    content: bytes, file: str, encoding: str | None = None, names: Collection[str] = ()
) -> Decoded:
    """Decode by the byte-order mark, else by `encoding`, else as Unicode, else as a code page.

    Code pages cannot be told apart by their bytes. The one taken is the first that spells
    most of `names`, the words that the caller expects to find.
    """
    for signature, kind in _BINARY_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"this is {kind}, not text", "Save it as plain text.", Source(file))
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_unicode(content)
    if known:
        text, guess = _decode_strictly(content, known, file), None
    elif mended := _mend_utf8(content):
        text, guess = mended, "utf-8 with stray cp1252 characters"
    else:
        guess = _likeliest_code_page(content, names)
        text = content.decode(guess)
    text = re.sub("\r\r\n|\r\n?", "\n", text)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # old DOS programs end a file with Ctrl-Z
    if "\0" in text:
        raise InputError(
            "a NUL character stands here, so this is not plain text",
            "Check that it is the right file, and save it as UTF-8 text.",
            Source(file, text.count("\n", 0, text.index("\0")) + 1),
        )
    return Decoded(text, guess)


def looks_western(text: str) -> bool:
    """Whether it is ASCII but for a few accents or unit signs. A misread script has more."""
    others = re.findall(r"[^\0-\x7f]", text)
    is_mostly_plain = len(others) <= len(re.findall("[A-Za-z]", text))
    return is_mostly_plain and all(map(_WESTERN.fullmatch, others))


def is_markup(text: str) -> bool:
    """Whether the text is XML or HTML. A reaction file may open with a two-way arrow."""
    return re.match(r"\s*<(?![-=])", text) is not None


def plain_characters(text: str) -> str:
    """Undo a word processor's dashes, quotes, spaces and signs. Line numbers stay as they are."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN)


def _neighbours(path: Path) -> list[str]:
    try:
        return os.listdir(path.parent)
    except OSError:
        return []


def _unmarked_unicode(content: bytes) -> str | None:
    """UTF-16 betrays itself by the zero bytes of its ASCII characters, UTF-8 by being valid."""
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if even > 4 * odd or odd > 4 * even:
        candidate = "utf-16-be" if even > odd else "utf-16-le"
        if 8 * max(even, odd) > len(content[:4096]) and _try_decoding(content, candidate):
            return candidate
    return None if _try_decoding(content, "utf-8") is None else "utf-8"


def _mend_utf8(content: bytes) -> str | None:
    """The text of a UTF-8 file that was edited in Windows' Western code page, if it is one."""
    text = content.decode("utf-8", "surrogateescape")
    strays = len(text) - len(content.decode("utf-8", "ignore"))
    if 2 * strays > len(text) - len(text.encode("ascii", "ignore")):
        return None
    western = bytes(range(128, 256)).decode("cp1252", "replace")
    return text.translate(dict(enumerate(western, 0xDC80)))


def _likeliest_code_page(content: bytes, names: Collection[str]) -> str:
    telling = [name.casefold() for name in names if not name.isascii()]

    def names_spelt(code_page: str) -> int:
        text = _try_decoding(content[:65536].rpartition(b"\n")[0] or content, code_page)
        if text is None:
            return -1
        folded = plain_characters(text).casefold()
        return sum(name in folded for name in telling)

    ranked = sorted(_CODE_PAGES, key=names_spelt, reverse=True) if telling else _CODE_PAGES
    return next(page for page in ranked if _try_decoding(content, page) is not None)


def _try_decoding(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None


def _decode_strictly(content: bytes, encoding: str, file: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"the byte 0x{content[error.start]:02x} is not valid {encoding}",
            "Save the file again as UTF-8.",
            Source(file, line),
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"there is no text encoding called '{encoding}'",
            "Give --encoding a name such as utf-8, utf-16, cp1252 or shift_jis.",
        ) from None
