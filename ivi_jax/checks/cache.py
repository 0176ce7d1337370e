"""The folder in which compiled programs are kept from one run to the next."""

import contextlib
import hashlib
import importlib
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.files import PathLike
from ivi_jax.checks.writing import replacing

_LIMIT = 10**9  # Bytes.
_OURS, _JAXS = "ivi-jax-" + "[0-9a-f]" * 64, "*-" + "[0-9a-f]" * 64 + "-cache"
_CHECKED = "ivi-jax-checked"  # JAX's entries that are older than this file are whole.
_WORTH_KEEPING = "jax_persistent_cache_min_compile_time_secs"

_folder: Path | None = None
_pruned: tuple[str, ...] = ()


def enable_cache(folder: PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that a script's next run neither traces nor compiles.

    Call it before the first computation. Code of your own, such as a `Payoff` or a function under
    `jax.jit`, is traced again, since it may have changed, but is not compiled again. A damaged
    entry is made anew, and beyond 1 GB those used least recently go.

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
    global _folder, _pruned
    jaxs = jax.config.values["jax_compilation_cache_dir"]
    is_borrowed = folder is None and bool(jaxs) and jaxs != str(_folder)
    if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise InputError(f"folder must be the path of a folder, got {folder!r}")
    try:
        place = folder or jaxs or _usual_folder()
        if "://" in os.fspath(place):
            raise ValueError("it must be a local folder")
        chosen = Path(place).expanduser().absolute()
        chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(chosen, os.W_OK):
            raise ValueError("it is not writable")
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot keep a cache in {folder or 'its usual place'}: {cause}") from None
    if not is_borrowed and jaxs != str(chosen):  # JAX looks for its folder only once.
        compilation_cache.reset_cache()
    if not is_borrowed:
        jax.config.update("jax_compilation_cache_dir", str(chosen))
        jax.config.update(_WORTH_KEEPING, 0.0)
    _folder, _pruned = chosen, (_OURS,) if is_borrowed else (_OURS, _JAXS)
    _drop_damaged(chosen)
    _prune(chosen)
    return chosen


def _usual_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ivi-jax")


def is_enabled() -> bool:
    return _folder is not None and jax.config.values["jax_enable_compilation_cache"]


@contextlib.contextmanager
def jaxs_left_alone() -> Iterator[None]:
    """Meanwhile JAX stores nothing, so that no program is kept twice."""
    usual = jax.config.values[_WORTH_KEEPING]
    jax.config.update(_WORTH_KEEPING, math.inf)
    try:
        yield
    finally:
        if usual < math.inf:  # Otherwise another thread will put it back.
            jax.config.update(_WORTH_KEEPING, usual)


def _path(identity: bytes) -> Path:
    assert _folder is not None
    return _folder / f"ivi-jax-{hashlib.sha256(identity).hexdigest()}"


def fetch(identity: bytes) -> bytes | None:
    """What was stored, if it is whole and is this user's own."""
    with contextlib.suppress(OSError), open(path := _path(identity), "rb") as file:
        is_own = not hasattr(os, "geteuid") or os.fstat(file.fileno()).st_uid == os.geteuid()
        with contextlib.suppress(zlib.error):
            content = zlib.decompress(file.read()) if is_own else None
            os.utime(path)
            return content
    return None


def store(identity: bytes, content: bytes) -> None:
    """A full disk costs only the next run's time."""
    with contextlib.suppress(OSError, InputError):
        with replacing(path := _path(identity)) as file:
            file.write(zlib.compress(content, 1))
        _prune(path.parent)


def _entries(folder: Path, *patterns: str) -> list[tuple[float, int, Path]]:
    """When each was last used, and its size. Another process may be deleting them."""
    found = []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    return found


def _prune(folder: Path) -> None:
    total = 0
    for _, size, path in sorted(_entries(folder, *_pruned), reverse=True):
        if (total := total + size) > _LIMIT:
            with contextlib.suppress(OSError):
                path.unlink()


def _drop_damaged(folder: Path) -> None:
    """JAX writes its own entries in place and never again, so a cut one would warn for ever."""
    mark = folder / _CHECKED
    with contextlib.suppress(OSError):
        since = mark.stat().st_mtime - 2 if mark.exists() else 0.0
        mark.touch()
        for written, _, path in _entries(folder, _JAXS):
            if written >= since and not _is_whole(path.read_bytes()):
                path.unlink()


def _is_whole(entry: bytes) -> bool:
    """JAX packs an entry by zlib, or by Zstandard if that is installed."""
    names = ("compression.zstd", "zstandard") if entry.startswith(b"\x28\xb5\x2f\xfd") else ["zlib"]
    for name in names:
        try:
            return bool(importlib.import_module(name).decompress(entry))
        except ImportError:
            continue
        except Exception:  # Each library has its own.
            return False
    return False
