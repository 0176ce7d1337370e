"""Run the experiments. Each writes a figure and its numbers; a whole run updates docs/paper.md."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
from rich.progress import track

from experiments.manual import publish, publish_figure, table
from experiments.paper import beyond, claims, convergence, process, smiles, time_to_accuracy
from experiments.paper.setup import CONFIGS, load
from experiments.report import save

EXPERIMENTS = (
    smiles.one_step_smiles,
    process.sample_paths,
    convergence.variance_errors,
    convergence.call_errors,
    smiles.smiles,
    convergence.price_against_paths,
    process.inverse_gaussian_limits,
    time_to_accuracy.error_against_time,
    beyond.greek_bias,
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few paths and steps")
    parser.add_argument("--config", type=Path, default=CONFIGS / "paper.toml")
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    setup, results = load(arguments.config, arguments.quick), {}
    for experiment in track(EXPERIMENTS, "Experiments"):
        rows, figure = experiment(setup)
        save(arguments.output, experiment.__name__, rows, figure)
        results[experiment.__name__] = rows
    verdicts = claims.measure(results)
    save(arguments.output, "claims", verdicts)
    for row in verdicts:
        print(f"{row['claim']}\n    {row['measured']}")
    if not arguments.quick and arguments.config == CONFIGS / "paper.toml":
        lines = (list(row.values()) for row in verdicts)
        publish("make paper", "claims", table(["The paper says", "Measured"], lines))
        publish("make paper", "times", time_to_accuracy.as_table(results["error_against_time"]))
        for name in results:
            publish_figure(arguments.output / f"{name}.png")
    print(f"Figures and tables are in {arguments.output}")


if __name__ == "__main__":
    main()
