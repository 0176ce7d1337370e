"""Checks of output paths, made before the work starts."""

import argparse
from pathlib import Path

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.writing import descriptor_of, require_writable

_PICTURES = (".png", ".svg", ".pdf")
_OUTPUTS = ("output", "residuals", "dropped", "plot")


def takes_standard_output(arguments: argparse.Namespace) -> bool:
    """Whether an output file is standard output, so that the report must go elsewhere."""
    return any(descriptor_of(path) == 1 for name in _OUTPUTS if (path := vars(arguments).get(name)))


def require_destinations(arguments: argparse.Namespace, *more_inputs: object) -> None:
    given = vars(arguments)
    inputs = [given.get("quotes"), *arguments.configs, *more_inputs]
    taken = {Path(path).resolve() for path in inputs if isinstance(path, str)}
    for name in _OUTPUTS:
        if (path := given.get(name)) is None:
            continue
        require_writable(path)
        if name == "plot" and Path(path).suffix.lower() not in _PICTURES:
            raise InputError(f"--plot must end in {', '.join(_PICTURES)}, got {path}")
        if Path(path).resolve() in taken:
            raise InputError(f"--{name} {path} would overwrite another file of this command")
        taken.add(Path(path).resolve())
