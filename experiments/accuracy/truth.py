"""What each number should be: by Fourier inversion, or else by cached finite differences."""

import hashlib
import inspect
import json
from pathlib import Path

import ivi_jax as ivi
from experiments.accuracy.cases import DIVIDEND, MARKET, RATE, SPOT, Case
from tests.oracles import contracts, finite_differences, meshes
from tests.oracles.finite_differences import Model, Solution
from tests.oracles.fits import FITS

_BUMP_LEVELS = (1, 2, 3)  # Bumps are dear, and are compared with the noisiest estimates.


def by_name(greeks: ivi.Greeks) -> dict[str, float]:
    """The price and its derivatives, under the solver's names."""
    market = {name: float(x) for name, x in greeks._asdict().items() if name != "model"}
    return market | {f"d_{name}": float(getattr(greeks.model, name)) for name in Model._fields}


def truth(case: Case, fit: str, with_greeks: bool, cache: Path) -> Solution:
    if case.contract is not None:
        return _solved(case.contract, fit, with_greeks, cache)
    inputs = ivi.Heston(*FITS[fit]), case.product, MARKET
    if with_greeks:
        value = by_name(ivi.fourier_greeks(*inputs))
    else:
        value = {"price": float(ivi.fourier_price(*inputs))}
    return Solution(value, dict.fromkeys(value, 0.0))  # Far below any simulation's error.


def _solved(contract: contracts.Contract, fit: str, bumps: bool, cache: Path) -> Solution:
    inputs = FITS[fit], contract, SPOT, RATE, DIVIDEND
    # The solver's source is in the key, so that a change to it cannot leave stale truths.
    source = [inspect.getsource(module) for module in (contracts, finite_differences, meshes)]
    digest = hashlib.sha256(repr((inputs, _BUMP_LEVELS, source)).encode()).hexdigest()[:16]
    file = cache / f"{fit}-{digest}.json"
    if file.exists():
        solution = Solution(**json.loads(file.read_text()))
        if not bumps or "rho" in solution.value:
            return solution
    solution = finite_differences.solve(*inputs)
    if bumps:
        coarse = finite_differences.solve(*inputs, bumps=True, levels=_BUMP_LEVELS)
        solution = Solution(coarse.value | solution.value, coarse.error | solution.error)
    cache.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(".part")
    draft.write_text(json.dumps(solution._asdict()))
    draft.replace(file)
    return solution
