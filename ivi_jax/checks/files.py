"""Reading users' files."""

import codecs
import contextlib
import os

from ivi_jax.checks.errors import InputError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def decode(data: bytes, name: PathLike) -> tuple[str, str]:
    """Return a file's text and its encoding.

    Names and numbers are ASCII in every code page, so a wrong one can only garble a label.
    """
    declared = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    if not declared and data[:200].count(0) > len(data[:200]) // 3:
        declared = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in declared[:1] or ["utf-8-sig", "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeError):
            text = data.decode(encoding).rstrip("\x1a")
            start = text[:4096]
            if "\0" not in text and sum(c < " " and c not in "\t\r\n" for c in start) < 4:
                return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise InputError(f"{name} is not a text file, or it is damaged")
