"""Run the benchmarks, each in a new process, and write their tables into the manual."""

import argparse
import importlib
import json
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jax

from experiments.bench.rows import BENCHMARKS, Row
from experiments.manual import ROOT, marked_for, publish, table
from ivi_jax.runtime.threads import core_count

GROUPS = "accuracy european greeks fourier calibration scale rough local trades several book risk"
_COMMAND, _RESULTS = "make bench", ROOT / "results" / "bench"
_HEADER = "Work", "Ours", "First call", "Compared with", "Result"


def main() -> int:
    for group in (*GROUPS.split(), "release"):
        importlib.import_module(f"experiments.bench.{group}")
    parser = argparse.ArgumentParser(description=__doc__, epilog=", ".join(BENCHMARKS))
    parser.add_argument("names", nargs="*", help="benchmarks from the list below, or their groups")
    parser.add_argument("--targets", action="store_true", help="print our own targets too")
    parser.add_argument("--here", action="store_true", help="in this process, with no heading")
    arguments = parser.parse_args()
    chosen = []
    for word in arguments.names or GROUPS.split():
        if not (found := [name for name in BENCHMARKS if word in (name, name.partition(".")[0])]):
            parser.error(f"no benchmark is called {word}: choose from {', '.join(BENCHMARKS)}")
        chosen += found
    if arguments.here:
        jax.config.update("jax_enable_x64", True)
        for name in chosen:
            _run(name, arguments.targets)
        return 0
    print(
        _machine(), "", table(_HEADER + ("Target",) * arguments.targets, []), sep="\n", flush=True
    )
    command = (
        sys.executable,
        "-m",
        "experiments.bench",
        "--here",
        *["--targets"] * arguments.targets,
    )
    has_failed = max(subprocess.run([*command, name]).returncode != 0 for name in chosen)
    _write_tables()
    return has_failed


def _run(name: str, shows_targets: bool) -> None:
    (saved := _RESULTS / f"{name}.json").unlink(missing_ok=True)
    rows: list[Row] = []
    for row in BENCHMARKS[name]():
        rows.append(row)
        verdict = {True: ": met", False: ": **missed**", None: ""}[row.met]
        print(
            "| " + " | ".join(row[:5] + (row.target + verdict,) * shows_targets) + " |", flush=True
        )
    if rows:
        _RESULTS.mkdir(parents=True, exist_ok=True)
        saved.write_text(json.dumps([row[:5] for row in rows]))


def _write_tables() -> None:
    """Each table whose benchmarks have all run, now or since `results` was last cleared."""
    has_written = False
    for mark in marked_for(_COMMAND):
        files = [_RESULTS / f"{name}.json" for name in mark.split()]
        if all(file.exists() for file in files):
            rows = [row for file in files for row in json.loads(file.read_text())]
            publish(_COMMAND, mark, table(_HEADER, rows))
            has_written = True
    if has_written:
        publish(_COMMAND, "machine", _machine())


def _machine() -> str:
    about = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    name = about.partition("model name\t: ")[2].partition("\n")[0] or platform.machine()
    libraries = ", ".join(f"{x} {version(x)}" for x in ("JAX", "QuantLib", "PyFENG", "Numba"))
    return f"{core_count()} cores of {name}{' with AVX-512' * ('avx512f' in about)}; {libraries}."


if __name__ == "__main__":
    sys.exit(main())
