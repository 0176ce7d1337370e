"""Compare prices and Greeks at default settings with independent truth, on the real fits.

A whole run writes its tables into docs/accuracy.md.
"""

import argparse
import sys
import time
from pathlib import Path

import jax

from experiments.accuracy.cases import CASES
from experiments.accuracy.other_models import local_models, several_assets
from experiments.accuracy.runs import RUNS, measure
from experiments.accuracy.tables import tables
from experiments.accuracy.truth import truth
from experiments.manual import marked_for, publish
from experiments.report import Rows, save
from tests.oracles.fits import FITS

DETAILED_FITS = ("spx", "dax", "optionmetrics")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.accuracy", description=__doc__)

    def names(flag: str, choices: list[str], meaning: str) -> None:
        text = f"{meaning}; any of {', '.join(choices)}"
        parser.add_argument(flag, nargs="+", choices=choices, metavar="NAME", help=text)

    names("--products", list(CASES), "by default all")
    names("--runs", list(RUNS), "by default all")
    names("--fits", list(FITS), f"by default all for price, and else {', '.join(DETAILED_FITS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="the folder of results and truths"
    )
    parser.add_argument(
        "--truths-only", action="store_true", help="fill the cache of finite differences, and stop"
    )
    return parser.parse_args()


def main() -> None:
    arguments = parse()
    jax.config.update("jax_enable_x64", True)
    calls = [
        (run, fit)
        for run in dict.fromkeys(arguments.runs or RUNS)
        for fit in dict.fromkeys(arguments.fits or (FITS if run == "price" else DETAILED_FITS))
    ]
    rows: Rows = []
    for product in dict.fromkeys(arguments.products or CASES):
        case, started = CASES[product], time.perf_counter()
        if arguments.truths_only and case.contract is None:
            continue
        truths = {
            fit: truth(case, fit, ("greeks", fit) in calls, arguments.output / "accuracy_truths")
            for fit in dict.fromkeys(fit for _, fit in calls)
        }
        if not arguments.truths_only:
            for run, fit in calls:
                # A key for each fit, or one unlucky draw would look like a bias common to all.
                key = jax.random.fold_in(jax.random.key(arguments.seed), list(FITS).index(fit))
                rows += measure(key, run, product, fit, truths[fit])
            save(arguments.output, "accuracy", rows)
        print(f"{product}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
    found = tables(rows)
    if not (arguments.products or arguments.runs or arguments.fits or arguments.truths_only):
        key = jax.random.key(arguments.seed)
        others = {"local models": local_models(key), "several assets": several_assets(key)}
        found |= {name: text for name, text in others.items() if text}
        for name in found.keys() & marked_for("make accuracy"):
            publish("make accuracy", name, found[name])
    for name, text in found.items():
        print(f"## {name}\n\n{text}\n")


if __name__ == "__main__":
    main()
