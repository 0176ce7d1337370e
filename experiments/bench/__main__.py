"""Print one Markdown table of all benchmarks, or of the groups named as arguments."""

import argparse
import importlib
import os
import platform

import jax

GROUPS = (
    "european",
    "fourier",
    "accuracy",
    "calibration",
    "scale",
    "rough",
    "local",
    "trades",
    "book",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    groups = parser.parse_args().groups or GROUPS
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {platform.machine()}; ours uses all {os.cpu_count()} cores\n")
    print("| Work | Ours | Compile | Peer | Result | Target |\n|---|---|---|---|---|---|")
    for group in groups:
        for row in importlib.import_module(f"experiments.bench.{group}").rows():
            verdict = {True: ": met", False: ": **missed**", None: ""}[row.met]
            print("| " + " | ".join([*row[:5], row.target + verdict]) + " |", flush=True)


if __name__ == "__main__":
    main()
