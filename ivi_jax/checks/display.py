"""Results as columns, for printing and for pandas."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import is_traced
from ivi_jax.checks.errors import InputError

_MOST_ROWS = 40


def as_frame(columns: Mapping[str, Any]) -> Any:
    try:
        pandas = importlib.import_module("pandas")
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas") from None
    return pandas.DataFrame(columns)


def is_numbers(tree: Any) -> bool:
    """Whether a tree holds concrete results: not tracers, nor shapes or axes in their place."""
    leaves = jax.tree.leaves(tree)
    are_arrays = all(isinstance(x, jax.Array | np.ndarray | np.floating | float) for x in leaves)
    if not leaves or not are_arrays or is_traced(leaves):
        return False
    return all(getattr(x, "is_fully_addressable", True) for x in leaves)


def by_quantity(**trees: Any) -> dict[str, Any]:
    """Columns of a table: one for each of these matching pytrees, with a row for each number."""
    if not is_numbers(trees):
        raise InputError("only concrete results make a table: do it outside jit, grad and vmap")
    labels = list(_labels(next(iter(trees.values()))))
    columns: dict[str, Any] = {
        name: list(column)
        for name, column in zip(("quantity", "index"), zip(*labels, strict=True), strict=True)
        if any(label not in ("", None) for label in column)
    }
    numbers = {n: [np.ravel(x) for x in jax.tree.leaves(tree)] for n, tree in trees.items()}
    return columns | {name: np.concatenate(parts) for name, parts in numbers.items()}


def _labels(tree: Any) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        for index in np.ndindex(np.shape(leaf)):
            yield name, index if len(index) > 1 else next(iter(index), None)


def as_table(result: Any, **trees: Any) -> str:
    """`by_quantity` as text, or the named tuple `result` field by field if it is not concrete."""
    if not is_numbers(trees) or len({jax.tree.structure(x) for x in trees.values()}) > 1:
        fields = ", ".join(f"{name}={x!r}" for name, x in result._asdict().items())
        return f"{type(result).__name__}({fields})"
    columns = by_quantity(**trees)
    if list(columns) == ["value", "stderr"]:
        return f"{columns['value'][0]:.6g} +/- {columns['stderr'][0]:.2g}"
    count, half = len(columns["value"]), _MOST_ROWS // 2
    ends = [*range(half), None, *range(count - half, count)]
    shown = range(count) if count <= _MOST_ROWS else ends
    cells = [
        [name, *("..." if row is None else _cell(name, x[row]) for row in shown)]
        for name, x in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    pads = [str.ljust if name == "quantity" else str.rjust for name in columns]
    rows = (zip(pads, row, widths, strict=True) for row in zip(*cells, strict=True))
    return "\n".join("  ".join(pad(cell, width) for pad, cell, width in row) for row in rows)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, np.floating):
        return f"{value:.2g}" if column == "stderr" else f"{value:.6g}"
    return "" if value is None else str(value)
