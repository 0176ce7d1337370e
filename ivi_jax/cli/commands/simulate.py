"""`ivi-jax simulate`."""

import argparse
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from ivi_jax.checks.data import as_array
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_count, require_positive
from ivi_jax.checks.writing import is_stream, replacing
from ivi_jax.cli.assets import input_files
from ivi_jax.cli.config import Config, load_config
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import make_job
from ivi_jax.cli.reports.output import show_json, show_line, with_progress
from ivi_jax.cli.reports.tables import csv_bytes
from ivi_jax.montecarlo.simulation import simulate

_ROWS_AT_ONCE = 2**18

Part = dict[str, np.ndarray]


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments, *input_files(config["assets"]))
    if config["assets"] and arguments.plot:
        raise InputError("--plot draws the paths of one underlying: with several, use --output")
    if not arguments.output and not arguments.plot:
        raise InputError("give --output FILE.csv or FILE.npy, or --plot FILE.png")
    job, times = make_job(config), _times(config)
    count = require_count("paths", config["simulation"].get("paths", 1000))
    size = min(count, max(_ROWS_AT_ONCE // max(times.size, 1), 1))
    chosen = config["simulation"].keys() & {"steps", "grid", "scheme"}
    options = {name: config["simulation"][name] for name in chosen}

    def part(start: int) -> Part:
        paths = simulate(
            job.key, job.model, times, job.market, paths=size, first_path=start, **options
        )
        fields = paths._replace(times=None)._asdict()
        own = {name: np.asarray(x)[: count - start] for name, x in fields.items() if x is not None}
        each = list(enumerate(job.names()))
        return {f"{n}_{asset}": x[..., i] for n, x in own.items() for i, asset in each} or own

    first = part(0)
    if arguments.output:
        _stream(arguments.output, times, range(0, count, size), part, list(first))
    if arguments.plot:
        from ivi_jax.cli.reports.plots import draw_paths

        draw_paths(arguments.plot, times, first)
    if arguments.json:
        show_json(
            {"output": arguments.output, "paths": count, "times": times, "fields": list(first)}
        )
    elif arguments.output:
        show_line(f"{count} paths at {len(times)} times are in {arguments.output}")
    return 0


def _times(config: Config) -> np.ndarray:
    section = config["times"]
    if "times" in section:
        if len(section) > 1:
            raise InputError("give either times, or maturity and dates")
        return cast(np.ndarray, as_array(section["times"], "times"))
    maturity = section.get("maturity", config["product"].get("maturity"))
    if maturity is None:
        raise InputError("no times: give --maturity, or --times")
    dates = require_count("dates", section.get("dates", 100), most=10**7)
    return np.linspace(0, require_positive("maturity", maturity), dates + 1)


def _stream(
    path: str, times: np.ndarray, starts: range, part: Callable[[int], Part], fields: list[str]
) -> None:
    """Write the paths in parts: a CSV row for each path and time, or a (path, time) NPY array."""
    layout = np.dtype([(name, "<f8") for name in ("time", *fields)])
    is_binary = Path(path).suffix.lower() == ".npy"
    size = starts.stop * len(times) * layout.itemsize * (1 if is_binary else 2.5)
    if not is_stream(path) and size > (
        free := shutil.disk_usage(Path(path).absolute().parent).free
    ):
        raise InputError(
            f"{path} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"
        )
    with replacing(path) as file:
        if is_binary:
            header = {
                "descr": layout.descr,
                "fortran_order": False,
                "shape": (starts.stop, len(times)),
            }
            np.lib.format.write_array_header_1_0(file, header)
        for start in with_progress(starts, "Paths"):
            values = list(part(start).values())
            records = np.rec.fromarrays([np.broadcast_to(times, values[0].shape), *values], layout)
            if is_binary:
                file.write(records.tobytes())
                continue
            numbers = {"path": np.repeat(start + np.arange(len(records)), len(times))}
            columns = {name: records[name].ravel() for name in ("time", *fields)}
            file.write(csv_bytes(numbers | columns, header=start == 0))
