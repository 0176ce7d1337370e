"""The story of docs/guide.md: from a chain of quotes to an autocallable's price and its hedge."""

import contextlib
import shlex
import sys
import time
from pathlib import Path

from ivi_jax.cli import main as command

ROOT, RESULTS = Path(__file__).parents[1], "results/demo"
CHAIN, NOTE = "docs/synthetic_chain.csv", f"{RESULTS}/fit.json docs/note.toml --paths 65536"
STEPS = {
    "Read a SYNTHETIC chain of option quotes, and find its forwards.": f"inspect {CHAIN}",
    "Fit a local vol inside bid-ask. JAX first compiles the equation that prices the quotes.": (
        f"calibrate {CHAIN} --model local-vol -o {RESULTS}/fit.json --plot {RESULTS}/fit.png"
    ),
    "Price an autocallable on that fit. The simulation compiles first.": (
        f"price {NOTE} --control hedge --no-bias"
    ),
    "Take its Greeks, and hedge its vega. Their compiling is the longest wait.": (
        f"greeks {NOTE} --sticky strike --quote-vegas -o {RESULTS}/vegas.csv "
        f"--plot {RESULTS}/vegas.png"
    ),
}


def main() -> int:
    start = time.monotonic()
    with contextlib.chdir(ROOT):
        Path(RESULTS).mkdir(parents=True, exist_ok=True)
        for number, (story, words) in enumerate(STEPS.items(), 1):
            print(f"\n{number}. {story}\n$ ivi-jax {words}\n", flush=True)
            if status := command.main(shlex.split(words)):
                return status
    print(f"\nThat took {time.monotonic() - start:.0f} s. The pictures are in {RESULTS}.")
    print("The compiled programs are kept, so another run is quicker. Read on in docs/guide.md.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
