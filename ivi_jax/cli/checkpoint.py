"""Finished rows of numbers, kept on disk so that an interrupted command can resume."""

import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ivi_jax import __version__
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.writing import is_stream, replacing
from ivi_jax.request.records import as_record


class Checkpoint:
    """A file with a line that identifies the job, and then rows of `width` float64 numbers."""

    def __init__(self, output: str, job: Any, width: int) -> None:
        if is_stream(output):  # It has no folder of its own, and cannot be resumed.
            self._folder = tempfile.TemporaryDirectory()
            output = os.path.join(self._folder.name, "sweep")
        self.path, self._width = Path(f"{output}.progress"), width
        digest = hashlib.sha256(json.dumps(as_record([__version__, job])).encode()).hexdigest()
        self._header = f"ivi-jax progress 1 {digest}\n".encode()
        if not self.path.exists():
            with replacing(self.path) as file:
                file.write(self._header)
        with open(self.path, "r+b") as file:
            if file.read(len(self._header)) != self._header:
                raise InputError(
                    f"{self.path} holds the progress of a different sweep, or of another release: "
                    "finish that one, delete the file, or choose another --output"
                )
            file.truncate(len(self._header) + 8 * width * len(self))  # A row may be half written.

    def __len__(self) -> int:
        return (self.path.stat().st_size - len(self._header)) // (8 * self._width)

    def append(self, rows: np.ndarray) -> None:
        with open(self.path, "ab") as file:
            file.write(rows.astype("<f8").tobytes())
            file.flush()
            os.fsync(file.fileno())

    def rows(self) -> np.ndarray:
        return np.fromfile(self.path, "<f8", offset=len(self._header)).reshape(-1, self._width)
