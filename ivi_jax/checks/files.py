"""Reading users' files."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator

from ivi_jax.checks.errors import InputError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_CODE_PAGES = _WESTERN, "cp1251", "gb18030", "cp932"
_EASTERN = re.compile(rb"[\x81-\x9f\xa1-\xff]{2}|[\x81-\x83]")  # Western text seldom has these.
_ACCENT_IN_A_WORD = re.compile(rb"[a-z][\xe0-\xfc][a-z]")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Read a whole file, refusing at once one of more than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size, data = os.fstat(file.fileno()).st_size, bytearray()
            while max(size, len(data)) <= limit and (more := file.read(2**20)):  # It may be a pipe.
                data += more
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    if not data.strip():
        raise InputError(f"{path} is empty")
    return bytes(data)


def decode(data: bytes, name: PathLike, given: str | None = None) -> tuple[str, str]:
    """Return a file's text and its encoding: that of its byte-order mark, `given`, or a guess."""
    declared = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    if not declared and data[:200].count(0) > len(data[:200]) // 3:
        declared = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in declared[:1] or ([given] if given else _guesses(data)):
        with contextlib.suppress(UnicodeError):
            text = data.decode(encoding).rstrip("\x1a")
            start = text[:4096]
            if "\0" not in text and sum(c < " " and c not in "\t\r\n" for c in start) < 4:
                return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise InputError(
        f"{name} is not a text file{f' in {given}' if given else ''}, or it is damaged"
    )


def _guesses(data: bytes) -> Iterator[str]:
    yield "utf-8-sig"
    head = data[:1_000_000]
    if _EASTERN.search(head) and not _ACCENT_IN_A_WORD.search(head):
        import chardet  # Slow to import, and most files are Unicode.

        words = b" ".join(x for x in re.findall(rb"[@-\xff]+", head) if not x.isascii())
        found = chardet.detect(words, include_encodings=_CODE_PAGES)["encoding"]
        yield codecs.lookup(found or _WESTERN).name
    yield from (_WESTERN, "latin-1")
