"""From JSON or Parquet to rows: a header, and then one for each option."""

import io
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.surface import require_few_enough
from ivi_jax.quotes.words.vocabulary import LEVELS, QUOTES, SIDES, meaning_in, words_of

_DEEPEST, _MOST_FIELDS, _MOST_CELLS = 24, 500, 60_000_000
_LARGEST_JSON, _LARGEST_UNPACKED = 100_000_000, 1_000_000_000
_DATE_KEY = re.compile(
    r"(\d{4}-\d\d-\d\d|\d{1,2}[ -]?[A-Za-z]{3}[ -]?\d{2,4}|(?:19|20)\d{6}|"
    r"1\d{9}(?:000)?)(?::\d+|[T ][\d:.+Z-]+)?"
)
_NUMBER_KEY = re.compile(r"\d+(\.\d+)?")
_ABOUT_OTHERS = {"underlying", "trade", "prev", "previous"}

Record = dict[str, Any]


def json_rows(text: str) -> list[list[Any]]:
    """A header and rows from JSON: one document, or one on each line."""
    if len(text) > _LARGEST_JSON:
        raise InputError(f"JSON is limited to {_LARGEST_JSON / 1e6:g} MB: use CSV or Parquet")
    documents, decoder, end = [], json.JSONDecoder(parse_int=float), 0
    try:
        while start := re.compile(r"\S").search(text, end):
            document, end = decoder.raw_decode(text, start.start())
            documents.append(document)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InputError(f"the file is not valid JSON: {error}") from None
    return record_rows(documents)


def parquet_rows(data: bytes) -> list[list[Any]]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError('Parquet needs an extra: pip install "ivi-jax[parquet]"') from None
    try:
        about = (file := parquet.ParquetFile(io.BytesIO(data))).metadata
        require_few_enough(about.num_rows)
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        _require_small(sum(chunk.num_values for chunk in chunks), about.num_columns)
        rows, size = [], sum(group.total_byte_size for group in groups)
        # A few bytes may stand for a long text many times over, so sizes add up as it is read.
        for batch in file.iter_batches(256) if size <= _LARGEST_UNPACKED else ():
            if (size := size + batch.nbytes) > _LARGEST_UNPACKED:
                break
            rows += batch.to_pylist()
    except InputError:
        raise
    except Exception as error:  # Arrow's errors have no one base.
        raise InputError(f"the file is not readable Parquet: {error}") from None
    if size > _LARGEST_UNPACKED:
        raise InputError(f"the file unpacks to over the limit of {_LARGEST_UNPACKED / 1e6:g} MB")
    return record_rows(rows)


def record_rows(document: Any) -> list[list[Any]]:
    """A header and a row for each record. If any has a quote and a strike or symbol, only those."""
    records: list[Record] = []
    names: Record = {}
    for record in _records(document, {}, 0):
        records.append(record)
        names |= dict.fromkeys(record)
        require_few_enough(len(records))
        _require_small(len(records) * len(names), len(names))
    placed = {name for name in names if meaning_in(name) in (*LEVELS, "symbol")}
    quoted = {name for name in names if meaning_in(name) in QUOTES}
    options = [x for x in records if x.keys() & placed and x.keys() & quoted] or records
    fields = list(dict.fromkeys(name for option in options for name in option))
    return [fields, *([option.get(name) for name in fields] for option in options)]


def _too_deep() -> InputError:
    return InputError(f"the file is nested deeper than the limit of {_DEEPEST} levels")


def _require_small(cells: int, fields: int) -> None:
    if fields > _MOST_FIELDS or cells > _MOST_CELLS:
        raise InputError(
            f"the file is over the limit of {_MOST_FIELDS} fields or {_MOST_CELLS:,} values"
        )


def _records(node: Any, context: Record, depth: int) -> Iterator[Record]:
    """Yield flat records. Each inherits its parents' fields, and what the keys above it say."""
    if depth > _DEEPEST:
        raise _too_deep()
    if isinstance(node, list):
        for item in node:
            yield from _records(item, context, depth + 1)
    elif isinstance(node, Mapping):
        fields, branches = _split(node, depth)
        if rows := _as_rows(node):
            fields, branches = _scalars(node), {"": rows}
        if not branches:
            yield context | fields
            return
        # A bid beside a list of options is the underlying's.
        around = context | {_of_underlying(name): value for name, value in fields.items()}
        for key, branch in branches.items():
            yield from _records(branch, around | _said_by(key), depth + 1)


def _scalars(node: Mapping[Any, Any]) -> Record:
    return {str(key): x for key, x in node.items() if not isinstance(x, list | Mapping)}


def _split(node: Mapping[Any, Any], depth: int) -> tuple[Record, Record]:
    """A node's own fields, with those of its details such as "greeks", and its other branches."""
    if depth > _DEEPEST:
        raise _too_deep()
    fields = _scalars(node)
    branches: Record = {}
    for key, child in ((str(key), x) for key, x in node.items() if isinstance(x, list | Mapping)):
        if isinstance(child, list):
            if _holds_records(child):
                branches[key] = child
            continue
        is_branch = _said_by(key) or _as_rows(child)
        details, inner = ({}, child) if is_branch else _split(child, depth + 1)
        if inner:
            branches[key] = child
            continue
        is_apart = bool(_ABOUT_OTHERS & set(words_of(key)))
        fields |= {f"{key}_{n}" if is_apart or n in fields else n: x for n, x in details.items()}
    return fields, branches


def _holds_records(items: list[Any]) -> bool:
    for _ in range(_DEEPEST):
        if not items or not isinstance(items[0], list):
            return bool(items) and isinstance(items[0], Mapping)
        items = items[0]
    raise _too_deep()


def _as_rows(node: Mapping[Any, Any]) -> list[Record]:
    """The records of a table that is stored by column, or as a header and rows."""
    header, rows = node.get("columns", node.get("fields")), node.get("data")
    if (
        isinstance(header, list)
        and isinstance(rows, list)
        and all(isinstance(x, list) for x in rows)
    ):
        require_few_enough(len(rows))
        return [dict(zip(map(str, header), row, strict=False)) for row in rows]
    columns = {name: x for name, x in node.items() if isinstance(x, list | Mapping) and x}
    if len(columns) < 3 or len({len(x) for x in columns.values()}) > 1:
        return []
    lists = {name: x if isinstance(x, list) else list(x.values()) for name, x in columns.items()}
    is_indexed = all(isinstance(x, list) or str(next(iter(x))).isdigit() for x in columns.values())
    is_flat = not any(isinstance(x[0], list | Mapping) for x in lists.values())
    if not (is_indexed and is_flat and any(meaning_in(name) in QUOTES for name in columns)):
        return []
    require_few_enough(len(next(iter(lists.values()))))
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _said_by(key: str) -> Record:
    """The expiry, strike or side that a key gives. A field of the record overrides it."""
    if match := _DATE_KEY.fullmatch(key):
        return {"exp": match[1]}
    if _NUMBER_KEY.fullmatch(key):
        return {"k": key}
    words = words_of(key) if len(key) < 40 else []
    sides = {SIDES[word] for word in words if word in SIDES and (len(word) > 1 or len(words) == 1)}
    return {"side": sides.pop()} if len(sides) == 1 else {}


def _of_underlying(name: str) -> str:
    meaning = meaning_in(name)
    is_price = meaning in QUOTES if meaning else words_of(name)[-1:] == ["price"]
    return f"underlying_{name}" if is_price else name
