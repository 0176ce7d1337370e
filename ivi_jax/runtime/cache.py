"""The folder in which compiled programs are kept from one run to the next.

Others may share it, so only what bears our name and belongs to this user is ever changed.
"""

import contextlib
import functools
import hashlib
import importlib
import math
import os
import stat
import zlib
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.files import PathLike
from ivi_jax.checks.writing import drafting
from ivi_jax.runtime.jax_settings import local_settings

_LIMIT = 10**9  # Bytes.
_USER = os.geteuid() if hasattr(os, "geteuid") else 0
_OURS, _JAXS = "ivi-jax-" + "[0-9a-f]" * 64, "*-" + "[0-9a-f]" * 64 + "-cache"
_FOR_JAX = f"ivi-jax-jit-{_USER}-"  # Begins the name of a folder in which JAX writes for us.
_CHECKED = "checked"  # A marker file: JAX's entries that are older than it are known to be whole.
_JAXS_FOLDER = "jax_compilation_cache_dir"
_WORTH_KEEPING, _JAXS_DEFAULT = "jax_persistent_cache_min_compile_time_secs", 1.0

_folder: Path | None = None
_lent: Path | None = None  # The folder that we gave JAX, if the user had given it none.
_made_private: set[str] = set()  # The entries of that folder whose permissions are already set.


def enable_cache(folder: PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that a script's next run neither traces nor compiles.

    Call it before the first computation. Code of your own, such as a `Payoff` or a function under
    `jax.jit`, is traced again, since it may have changed, but is not compiled again. A damaged
    entry is made anew, and beyond 1 GB those used least recently go. Other files in the
    folder are left alone, and so are the settings that you have given JAX's own cache.

    Args:
        folder: Where to keep them. It is made if need be, and is safe to delete. It holds machine
            code, so only you should be able to write to it. By default it is JAX's own cache
            folder if one is set, or else `ivi-jax` in `$XDG_CACHE_HOME` or `~/.cache`.

    Returns:
        The folder.

    Example:
        >>> ivi.enable_cache("programs").name
        'programs'
    """
    global _folder
    jaxs = jax.config.values[_JAXS_FOLDER]
    users = None if _lent and jaxs == str(_lent) else jaxs
    if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise InputError(f"folder must be the path of a folder, got {folder!r}")
    try:
        place = folder or users or _folder or _usual_folder()
        if "://" in os.fspath(place):
            raise ValueError("it must be a local folder")
        chosen = Path(place).expanduser().absolute()
        chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(chosen, os.W_OK):
            raise ValueError("it is not writable")
        if not users:
            _lend_to_jax(chosen / (_FOR_JAX + _jaxs_codec().__name__))
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot keep a cache in {folder or 'its usual place'}: {cause}") from None
    _folder = chosen
    _prune(chosen)
    return chosen


def _usual_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ivi-jax")


def is_enabled() -> bool:
    return _folder is not None and jax.config.values["jax_enable_compilation_cache"]


def jaxs_left_alone() -> AbstractContextManager[None]:
    """A context in which JAX's own cache stores nothing from this thread, so none is kept twice."""
    return local_settings({_WORTH_KEEPING: math.inf})


def _path(identity: bytes) -> Path:
    assert _folder is not None
    return _folder / f"ivi-jax-{hashlib.sha256(b'%d %b' % (_USER, identity)).hexdigest()}"


def _is_own(status: os.stat_result) -> bool:
    return status.st_uid == _USER and not stat.S_ISLNK(status.st_mode)


def fetch(identity: bytes) -> bytes | None:
    """What was stored, if it is whole and no one else could have written it."""
    with contextlib.suppress(OSError, zlib.error), open(path := _path(identity), "rb") as file:
        status = os.fstat(file.fileno())
        if _is_own(status) and not (os.name == "posix" and status.st_mode & 0o022):
            content = zlib.decompress(file.read())
            os.utime(path)
            return content
    return None


def store(identity: bytes, content: bytes) -> None:
    """Write a cache entry, and prune. A failure, as on a full disk, only slows the next run."""
    with contextlib.suppress(OSError):
        with drafting(path := _path(identity), is_private=True) as file:
            file.write(zlib.compress(content, 1))
        _prune(path.parent)


def _entries(folder: Path, pattern: str) -> list[tuple[float, int, Path]]:
    """(last use, size, path) of this user's matching files, which another process may delete."""
    found = []
    for path in folder.glob(pattern):
        with contextlib.suppress(OSError):
            if _is_own(status := path.lstat()):
                found.append((status.st_mtime, status.st_size, path))
    return found


def _prune(folder: Path) -> None:
    entries, total = _entries(folder, _OURS), 0
    for *_, lent in _entries(folder, _FOR_JAX + "*"):
        entries += _entries(lent, _JAXS)
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _LIMIT:
            _made_private.discard(path.name)
            with contextlib.suppress(OSError):
                path.unlink()


def _lend_to_jax(folder: Path) -> None:
    """Point JAX's own cache, for users' code, at our subfolder: its entries name no owner."""
    global _lent
    folder.mkdir(mode=0o700, exist_ok=True)
    if not _is_own(folder.lstat()):
        raise ValueError(f"{folder.name} in it is not yours")
    if _lent is None:
        jax.monitoring.register_event_duration_secs_listener(_make_private)
        is_usual = jax.config.values[_WORTH_KEEPING] == _JAXS_DEFAULT
        if is_usual and _WORTH_KEEPING.upper() not in os.environ:
            jax.config.update(_WORTH_KEEPING, 0.0)
    if jax.config.values[_JAXS_FOLDER] != str(folder):
        compilation_cache.reset_cache()  # JAX looks for its folder only once.
        jax.config.update(_JAXS_FOLDER, str(folder))
    _lent = folder
    _made_private.clear()
    _drop_damaged(folder)


def _make_private(event: str, *_: Any, **__: Any) -> None:
    """Make JAX's new entries private after each compilation. JAX itself follows the umask."""
    if _lent is None or not event.endswith("backend_compile_duration"):
        return
    with contextlib.suppress(OSError):
        for name in set(os.listdir(_lent)) - _made_private:
            with contextlib.suppress(FileNotFoundError):
                (_lent / name).chmod(0o600)
                _made_private.add(name)


def _drop_damaged(folder: Path) -> None:
    """Delete JAX's truncated entries. It never rewrites one, so each would warn for ever."""
    mark = folder / _CHECKED
    with contextlib.suppress(OSError):
        since = mark.stat().st_mtime - 2 if mark.exists() else 0.0
        mark.touch(0o600)
        for written, _, path in _entries(folder, _JAXS):
            if written >= since and not _is_whole(path.read_bytes()):
                path.unlink()


def _is_whole(entry: bytes) -> bool:
    try:
        return bool(_jaxs_codec().decompress(entry))
    except Exception:  # Each codec raises its own kind of error.
        return False


@functools.cache
def _jaxs_codec() -> ModuleType:
    """The module that JAX compresses entries with: the first installed. It can read no other."""
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return zlib
