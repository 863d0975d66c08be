"""A model inside a gzip file, a zip file or a COMBINE archive. All is read in memory."""

import io
import posixpath
import re
import zlib
from typing import IO, TYPE_CHECKING

from skm_infer.errors import InputError, Source, listed
from skm_infer.limits import MAX_FILE_BYTES

if TYPE_CHECKING:
    from zipfile import ZipFile

_ENDINGS = {b"\x1f\x8b": ".gz", b"PK\x03\x04": ".zip"}
_OPENING_BYTES = 2**14  # of a member, within which its root element is looked for
_MOST_MEMBERS = 10_000
_ROOT = re.compile(rb"<(?:[\w.-]+:)?([A-Za-z][\w.-]*)")
_ENTRY = re.compile(rb"<(?:\w+:)?content\s[^<>]*>")
_LOCATION = re.compile(rb"""\slocation\s*=\s*["']([^"']*)""")
_MASTER = re.compile(rb"""\smaster\s*=\s*["'](?:true|1)["']""")


def archive_ending(content: bytes) -> str | None:
    """ ".gz" or ".zip" if a file is such an archive, whatever it is called."""
    return next((ending for mark, ending in _ENDINGS.items() if content.startswith(mark)), None)


def unpacked(content: bytes, file: str) -> bytes:
    """What a gzip file holds, the SBML file in a zip archive, or else the content as it is."""
    ending = archive_ending(content)
    if ending is None:
        return content
    import gzip
    import zipfile

    try:
        if ending == ".gz":
            return _read_within_limit(gzip.open(io.BytesIO(content)), file)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _read_within_limit(archive.open(_model_member(archive, file)), file)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise InputError(
            "the archive is damaged, incomplete or protected by a password",
            "Download it again, or unpack it and name the model's own file.",
            Source(file),
        ) from None


def _read_within_limit(stream: "IO[bytes] | io.BufferedIOBase", file: str) -> bytes:
    """The size that an archive declares may be false, so the reading itself is cut short."""
    with stream:
        content = stream.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"unpacked, the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB",
            "Check that it is the right file.",
            Source(file),
        )
    return content


def _model_member(archive: "ZipFile", file: str) -> str:
    """The one SBML member, or of several the one that a COMBINE manifest calls the master."""
    import zipfile

    remedy = "Unpack it, and name the model's own file."
    if len(archive.infolist()) > _MOST_MEMBERS:
        cause = f"the archive holds more than the limit of {_MOST_MEMBERS:,} files"
        raise InputError(cause, remedy, Source(file))
    # zipfile bounds what these two methods yield at a time, and not what bzip2 and LZMA do.
    bounded = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(member.compress_type not in bounded for member in archive.infolist()):
        raise InputError("the archive uses a rare kind of compression", remedy, Source(file))
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    models = [name for name in names if _is_sbml(archive, name)]
    if len(models) > 1 and "manifest.xml" in names:
        masters = _masters(_read_within_limit(archive.open("manifest.xml"), file))
        models = [name for name in models if posixpath.normpath(name) in masters] or models
    if len(models) > 1:
        cause = f"the archive holds several SBML models: {listed(models, 6)}"
        raise InputError(cause, "Unpack it, and name one of them.", Source(file))
    if not models:
        if "[Content_Types].xml" in names:
            remedy = "Give the model first and the data second. Save reactions as plain text."
            raise InputError("this is an office document, not a model", remedy, Source(file))
        cause = f"the archive holds no SBML file: it has {listed(names, 6) or 'nothing'}"
        raise InputError(cause, remedy, Source(file))
    return models[0]


def _is_sbml(archive: "ZipFile", name: str) -> bool:
    with archive.open(name) as stream:
        opening = stream.read(_OPENING_BYTES).replace(b"\0", b"")  # as UTF-16 has them
    is_markup = opening.lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<")
    first, *comments = opening.split(b"<!--")
    root = _ROOT.search(first + b"".join(comment.partition(b"-->")[2] for comment in comments))
    return is_markup and root is not None and root[1] == b"sbml"


def _masters(manifest: bytes) -> set[str]:
    entries = (entry for entry in _ENTRY.findall(manifest) if _MASTER.search(entry))
    locations = (found[1] for entry in entries if (found := _LOCATION.search(entry)))
    return {posixpath.normpath(location.decode(errors="replace")) for location in locations}
