"""Calibration against QuantLib's Levenberg-Marquardt."""

import functools
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.rows import Row, at_most, benchmark, speedup
from experiments.bench.surfaces import real_files
from experiments.bench.timing import (
    CASE2,
    Work,
    race,
    require_agreement,
)

# QuantLib's fastest settings that reach our RMSE: its quadrature's points, and when to stop. Fewer
# points, looser stops and its other engines were slower or missed it. Bates's are its defaults.
_FASTEST = {"dax_2002": (16, 1e-4), "spx_2023": (44, 1e-3)}
_DEFAULT = 144, 1e-8


def _quantlib_fit(surface: ivi.Surface, points: int, stop: float, jumps: bool = False) -> Work:
    """In units of the forward, so that neither side pays for curves. The work gives the model."""
    flat = ql.YieldTermStructureHandle(ql.FlatForward(quantlib.TODAY, 0.0, ql.Actual365Fixed()))
    start = flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), 0.1, 1.0, 0.1, 0.5, -0.5
    if jumps:
        model = ql.BatesModel(ql.BatesProcess(*start, 0.2, -0.2, 0.2))
        engine = ql.BatesEngine(model, points)
    else:
        model = ql.HestonModel(ql.HestonProcess(*start))
        engine = ql.AnalyticHestonEngine(model, points)
    helpers, errors, first = (
        [],
        ql.BlackCalibrationHelper.ImpliedVolError,
        ql.Array(list(model.params())),
    )
    for time, strike, vol in zip(
        surface.maturity, surface.strike / surface.forward, surface.implied_vol, strict=True
    ):
        terms = ql.Period(round(365 * time), ql.Days), ql.NullCalendar(), 1.0, float(strike)
        quote = ql.QuoteHandle(ql.SimpleQuote(float(vol)))
        helpers.append(ql.HestonModelHelper(*terms, quote, flat, flat, errors))
        helpers[-1].setPricingEngine(engine)

    def fit() -> ivi.Heston | ivi.Bates:
        model.setParams(first)
        method, end = (
            ql.LevenbergMarquardt(1e-8, stop, stop),
            ql.EndCriteria(400, 40, stop, stop, stop),
        )
        model.calibrate(helpers, method, end)
        theta, kappa, sigma, rho, v0, *rest = model.params()
        if not jumps:
            return ivi.Heston(v0, kappa, theta, sigma, rho)
        mean, deviation, intensity = rest
        return ivi.Bates(v0, kappa, theta, sigma, rho, intensity, mean, deviation)

    return fit


def _fits(name: str, model: type, targets: dict[tuple[int, float], float | None]) -> Iterator[Row]:
    for surface in map(ivi.read_quotes, real_files(f"{name}_surface.csv")):
        peers = [_quantlib_fit(surface, *own, jumps=model is ivi.Bates) for own in targets]
        ours, *timings = race(
            functools.partial(ivi.calibrate, surface, model=model), *peers, rounds=3
        )
        for (setting, target), theirs in zip(targets.items(), timings, strict=True):
            rmse = float(ivi.calibration_loss(theirs.result, surface)) ** 0.5  # By the same prices.
            require_agreement(name, max(ours.result.rmse - rmse, 0), 0, 1e-7)
            how = "its defaults" if setting == _DEFAULT else f"its fastest, {setting[0]} points"
            work = f"`calibrate`, {model.__name__}, {len(surface):,} {name[:3].upper()} quotes"
            yield speedup(work, ours, f"QuantLib at {how}, 1 thread", theirs, target)


@benchmark
def dax() -> Iterator[Row]:
    yield from _fits("dax_2002", ivi.Heston, {_FASTEST["dax_2002"]: 15, _DEFAULT: None})


@benchmark
def spx() -> Iterator[Row]:
    yield from _fits("spx_2023", ivi.Heston, {_FASTEST["spx_2023"]: 50})


@benchmark
def bates() -> Iterator[Row]:
    yield from _fits("dax_2002", ivi.Bates, {_DEFAULT: 20})


@benchmark
def growth() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [_written(Path(folder, f"{count}.csv"), count) for count in (20_000, 200_000)]
        works = [lambda path=path: ivi.calibrate(ivi.read_quotes(path)) for path in paths]
        small, large = race(*works, rounds=3)
        little, much = map(_peak_heap, works)
    yield at_most("Reading and fitting 200,000 quotes", large, "20,000", small, 11)
    sizes = f"{much / 1e6:.0f} MB", "", f"20,000: {little / 1e6:.0f} MB", f"{much / little:.2g}x"
    yield Row("Their peak heap", *sizes, "at most 11x", much <= 11 * little)


def _peak_heap(work: Work) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _written(path: Path, count: int) -> Path:
    days = 7.0 * np.arange(1, count // 1000 + 1)[:, None]
    strikes = np.exp(np.linspace(-0.4, 0.2, 1000) * np.sqrt(days / 365))
    options = ivi.European(strikes, days / 365, strikes >= 1)
    vols = ivi.implied_vol(ivi.fourier_price(CASE2, options), options)
    table = np.reshape(np.broadcast_arrays(days, strikes, vols, 1.0), (4, -1)).T
    np.savetxt(path, table, "%.8g", ",", header="days,strike,vol,forward", comments="")
    return path
