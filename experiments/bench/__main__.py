"""Print a table of the benchmarks. Each has a new process, so that first calls are first."""

import argparse
import importlib
import platform
import subprocess
import sys

import jax

from experiments.bench.rows import BENCHMARKS
from ivi_jax.runtime.threads import core_count

GROUPS = (
    "first european greeks accuracy fourier calibration scale rough local trades book risk several"
)


def main() -> int:
    for group in GROUPS.split():
        importlib.import_module(f"experiments.bench.{group}")
    parser = argparse.ArgumentParser(description=__doc__, epilog=", ".join(BENCHMARKS))
    parser.add_argument("names", nargs="*", help="benchmarks from the list below, or their groups")
    parser.add_argument("--here", action="store_true", help="in this process, with no heading")
    arguments = parser.parse_args()
    chosen = []
    for word in arguments.names or GROUPS.split():
        if not (found := [name for name in BENCHMARKS if word in (name, name.partition(".")[0])]):
            parser.error(f"no benchmark is called {word}: choose from {', '.join(BENCHMARKS)}")
        chosen += found
    if not arguments.here:
        print(f"JAX {jax.__version__}, {platform.machine()}; ours uses {core_count()} cores\n")
        print(f"| Work | Ours | First call | Peer | Result | Target |\n{'|---' * 6}|", flush=True)
        command = sys.executable, "-m", "experiments.bench", "--here"
        return max(subprocess.run([*command, name]).returncode != 0 for name in chosen)
    jax.config.update("jax_enable_x64", True)
    for row in (row for name in chosen for row in BENCHMARKS[name]()):
        verdict = {True: ": met", False: ": **missed**", None: ""}[row.met]
        print("| " + " | ".join([*row[:5], row.target + verdict]) + " |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
