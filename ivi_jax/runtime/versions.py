"""Which code this process runs, so that the cache never gives it another version's program.

`import ivi_jax` loads this file at once, and the others only on first use. Those may therefore be
of two versions, unless no file has changed since the import.
"""

import contextlib
import functools
import os
import sys
from importlib.machinery import all_suffixes

LIBRARIES = ("jax", "jaxlib", "ml_dtypes", "numpy", "opt_einsum", "optax", "scipy", "threadpoolctl")
"""The libraries whose code is traced into a program, or works out its constants."""

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _code_files() -> list[str]:
    """Sources, or what stands for them: compiled modules, or the zip that holds the package."""
    if archive := getattr(__spec__.loader, "archive", None):
        return [archive]
    found, suffixes = [], tuple(all_suffixes())
    for folder, inner, names in os.walk(_PACKAGE, followlinks=True):
        inner[:] = [name for name in inner if name != "__pycache__"]
        found += [os.path.join(folder, name) for name in names if name.endswith(suffixes)]
    # A bundled application may keep its code where it cannot be read.
    return sorted(found) if os.path.abspath(__file__) in found else []


def _stamps() -> dict[str, tuple[int, ...]]:
    """Each code file's inode, size and times. Any edit alters them, even if size and date stay."""
    with contextlib.suppress(OSError):
        statuses = {path: os.stat(path) for path in _code_files()}
        return {
            path: (own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns)
            for path, own in statuses.items()
        }
    return {}


_AT_IMPORT = _stamps()


def running_code() -> tuple[str, ...] | None:
    """A digest of the package, and Python's and the libraries' versions. None if not knowable."""
    with contextlib.suppress(OSError):
        digest = _digest()
        if _AT_IMPORT and _stamps() == _AT_IMPORT:
            return digest, sys.version, *map(_version_of, LIBRARIES)
    return None


@functools.cache
def _digest() -> str:
    import hashlib

    digest = hashlib.sha256()
    for path in _AT_IMPORT:
        with open(path, "rb") as file:
            digest.update(os.fsencode(os.path.relpath(path, _PACKAGE)))
            digest.update(hashlib.sha256(file.read()).digest())
    return digest.hexdigest()


def _version_of(library: str) -> str:
    """The loaded library's version, which an upgrade does not change, or else the installed one."""
    return getattr(sys.modules.get(library), "__version__", None) or _installed_version(library)


@functools.cache
def _installed_version(library: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return ""
