"""The paper's claims, each with what the experiments measured."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from experiments.paper.smiles import mean_error
from experiments.report import Rows, column, distinct, select


def _groups(rows: Rows, *names: str) -> Iterator[tuple[str, Rows]]:
    for values in itertools.product(*(distinct(rows, name) for name in names)):
        yield " ".join(map(str, values)), select(rows, **dict(zip(names, values, strict=True)))


def _wins(rows: Rows, names: tuple[str, ...], loss: Callable[[Rows], float]) -> str:
    """In how many groups iVi has the least loss, and who has it elsewhere."""
    winners = {
        label: min(_groups(group, "scheme"), key=lambda pair: loss(pair[1]))[0]
        for label, group in _groups(rows, *names)
    }
    lost = [f"{label}: {winner}" for label, winner in winners.items() if winner != "ivi"]
    wins = f"iVi is best in {len(winners) - len(lost)} of {len(winners)}"
    return "; ".join([wins, *lost] if len(lost) <= 3 else [wins])


def _mean_miss(rows: Rows) -> float:
    return abs(column(rows, "error")).mean()


def _one_step(rows: Rows, **wanted: str) -> str:
    return "; ".join(
        f"{row['case']} {row['quantity']}: {row['error'] / row['stderr']:+.1f} "
        f"(exact {row['exact_bias'] / row['stderr']:+.1f}) SE"
        for row in select(rows, scheme="ivi", steps=1, **wanted)
    )


def _worst_at_most_steps(rows: Rows) -> str:
    finest = select(rows, steps=max(distinct(rows, "steps")))
    return "; ".join(
        f"{scheme}: at most {abs(column(own, 'error') / column(own, 'stderr')).max():.1f} SE"
        for scheme, own in _groups(finest, "scheme")
    )


def _smile_errors(rows: Rows, name: str) -> str:
    groups = _groups(select(rows, scheme="ivi"), name)
    return "; ".join(f"{label[:6]}: {mean_error(own):.2f} vol points" for label, own in groups)


def measure(results: dict[str, Rows]) -> Rows:
    on_u, calls, smiles = (results[name] for name in ("variance_errors", "call_errors", "smiles"))
    finest_smiles = select(smiles, steps=distinct(smiles, "steps")[-1])
    in_the_money, *others = (select(calls, quantity=name) for name in distinct(calls, "quantity"))
    few_steps = [row for row in select(on_u, case="Case 2") if row["steps"] < 5]
    slices = ("case", "steps")
    measured = {
        "All schemes converge": _worst_at_most_steps(on_u + calls),
        "E[U] is within 3 standard errors at one step": _one_step(on_u, quantity="variance swap"),
        "Case 1 is accurate on U at one step": _one_step(on_u, case="Case 1"),
        "Case 2: iVi is best on U below 5 steps": _wins(few_steps, ("quantity",), _mean_miss),
        "Case 3: QE and Alfonsi are better on the Laplace transform": _wins(
            select(on_u, case="Case 3", quantity="Laplace transform"), ("steps",), _mean_miss
        ),
        "Case 1 calls are within 3 standard errors at one step": _one_step(calls, case="Case 1"),
        "iVi converges fastest in the money": _wins(in_the_money, slices, _mean_miss),
        "QE gains as the strike rises": _wins(others[-1], slices, _mean_miss),
        "iVi is best on 7 of 9 smiles": _wins(smiles, slices, mean_error),
        "The same, on out-of-the-money options": _wins(
            smiles, slices, lambda own: mean_error(own, "otm_vol")
        ),
        "iVi is always best deep in the money": _wins(
            smiles, slices, lambda own: mean_error(own[:1])
        ),
        "Smiles at 15 steps are nearly exact": _smile_errors(finest_smiles, "case"),
        "One step gives Case 1's surface": _smile_errors(results["one_step_smiles"], "maturity"),
        "iVi is the most stable across numbers of paths": _wins(
            results["price_against_paths"],
            ("case", "quantity"),
            lambda own: np.std(column(own, "value")),
        ),
    }
    return [{"claim": claim, "measured": text} for claim, text in measured.items()]
