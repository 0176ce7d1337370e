"""Writing users' files: whole or not at all."""

import contextlib
import os
import re
import signal
import stat
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.files import PathLike

_DESCRIPTOR = re.compile(r"/(?:dev|proc/\d+(?:/task/\d+)?)/fd/(\d+)")
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def descriptor_of(path: PathLike) -> int | None:
    """The file descriptor, if the path names a stream that is already open, as /dev/stdout does."""
    link = Path(path).absolute()
    for _ in range(40):
        link = Path(os.path.realpath(link.parent), link.name)
        if found := _DESCRIPTOR.fullmatch(link.as_posix()):
            return int(found[1])
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    return None


def is_stream(path: PathLike) -> bool:
    """Whether `path` is a pipe, a device or an open stream: written to, and never replaced."""
    target = Path(path)
    return descriptor_of(path) is not None or (target.exists() and not target.is_file())


def require_writable(path: PathLike) -> None:
    """Raise if `path` is a folder or its folder is missing, so as to fail before the work."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not target.absolute().parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path`, and its permissions, once it is complete."""
    require_writable(path)
    try:
        with _streaming(path) if is_stream(path) else drafting(Path(path).resolve()) as file:
            yield file
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _streaming(path: PathLike) -> BinaryIO:
    """Open a stream, by its descriptor if it has one: reopening by name would empty a log."""
    if (descriptor := descriptor_of(path)) is None:
        return open(path, "wb")
    sys.stdout.flush()
    return open(descriptor, "wb", closefd=False)


@contextlib.contextmanager
def drafting(target: Path, is_private: bool = False) -> Iterator[BinaryIO]:
    """Write a draft that replaces `target` once whole. If `is_private`, its mode is always 0600."""
    draft = target.with_name(f".ivi-jax-{uuid.uuid4().hex[:12]}.part")
    old = target.stat() if not is_private and target.exists() else None
    # No one else may open it before it has the old one's rights.
    mode = 0o600 if old or is_private else 0o666
    with _removed_at_the_end(draft):
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _inherit(draft, old)
        draft.replace(target)


def _inherit(draft: Path, old: os.stat_result) -> None:
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, *owner)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        is_same_group = draft.stat().st_gid == old.st_gid
        draft.chmod(stat.S_IMODE(old.st_mode) & (0o7777 if is_same_group else ~0o070))


@contextlib.contextmanager
def _removed_at_the_end(draft: Path) -> Iterator[None]:
    """Delete `draft` on exit, even on SIGTERM or SIGHUP, when Python itself would not clear up."""
    is_main = threading.current_thread() is threading.main_thread()
    caught = [x for x in _ENDINGS if is_main and signal.getsignal(x) == signal.SIG_DFL]

    def end(number: int, _: Any) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    for number in caught:
        signal.signal(number, end)
    try:
        yield
    finally:
        draft.unlink(missing_ok=True)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
