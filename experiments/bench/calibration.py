"""Calibration against QuantLib's Levenberg-Marquardt."""

import os
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.rows import Row, at_most, speedup
from experiments.bench.timing import (
    CASE2,
    Timing,
    once,
    process,
    require_agreement,
)

# The real surfaces cannot be shipped.
FOLDER = Path(os.environ.get("IVI_QUOTES", Path(__file__).parents[3] / "shared" / "market"))


def _quantlib_fit(surface: ivi.Surface, jumps: bool = False) -> Timing:
    """In units of the forward, so that neither side pays for curves."""
    flat = ql.YieldTermStructureHandle(ql.FlatForward(quantlib.TODAY, 0.0, ql.Actual365Fixed()))
    start = flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), 0.1, 1.0, 0.1, 0.5, -0.5
    if jumps:
        model = ql.BatesModel(ql.BatesProcess(*start, 0.2, -0.2, 0.2))
        engine = ql.BatesEngine(model)
    else:
        model = ql.HestonModel(ql.HestonProcess(*start))
        engine = ql.AnalyticHestonEngine(model)
    helpers = []
    for time, strike, vol in zip(
        surface.maturity, surface.strike / surface.forward, surface.implied_vol, strict=True
    ):
        terms = ql.Period(round(365 * time), ql.Days), ql.NullCalendar(), 1.0, float(strike)
        quote, errors = (
            ql.QuoteHandle(ql.SimpleQuote(float(vol))),
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        helpers.append(ql.HestonModelHelper(*terms, quote, flat, flat, errors))
        helpers[-1].setPricingEngine(engine)
    method, stop = (
        ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8),
        ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8),
    )
    timing = once(lambda: model.calibrate(helpers, method, stop))
    # Both fits are judged by the same prices.
    theta, kappa, sigma, rho, v0, *rest = model.params()
    fitted = ivi.Heston(v0, kappa, theta, sigma, rho)
    if jumps:
        mean, deviation, intensity = rest
        fitted = ivi.Bates(*vars(fitted).values(), intensity, mean, deviation)
    return timing._replace(result=float(ivi.calibration_loss(fitted, surface)) ** 0.5)


def rows() -> Iterator[Row]:
    peer = "QuantLib Levenberg-Marquardt, default engine, 1 thread"
    for name, target in (("dax_2002", 10), ("spx_2023", 40)):
        if not (path := FOLDER / f"{name}_surface.csv").exists():
            print(f"{path} is absent: set IVI_QUOTES to its folder", file=sys.stderr)
            continue
        surface = ivi.read_quotes(path)
        ours, theirs = best(lambda surface=surface: ivi.calibrate(surface)), _quantlib_fit(surface)
        require_agreement(name, max(ours.result.rmse - theirs.result, 0), 0, 1e-7)
        yield speedup(f"`calibrate`, {name}", ours, peer, theirs.seconds, target)
        if name == "dax_2002":
            ours = best(lambda surface=surface: ivi.calibrate(surface, model=ivi.Bates))
            theirs = _quantlib_fit(surface, jumps=True)
            require_agreement("Bates", max(ours.result.rmse - theirs.result, 0), 0, 1e-7)
            yield speedup(f"`calibrate`, {name}, Bates", ours, peer, theirs.seconds, 20)
        if name == "spx_2023":
            with tempfile.TemporaryDirectory() as cache:
                whole = process("-m", "ivi_jax", "calibrate", str(path), cache=cache)
            yield speedup("The whole command, compiling", whole, peer, theirs.seconds, 1)._replace(
                compile=""
            )
    (small, little), (large, much) = map(_read_and_fit, (20_000, 200_000))
    yield at_most("Read and fit 200,000 quotes", large, "20,000", small.seconds, 11)._replace(
        compile=""
    )
    yield Row(
        "Their peak heap",
        f"{much / 1e6:.0f} MB",
        "",
        f"20,000: {little / 1e6:.0f} MB",
        f"{much / little:.3g}x",
        "at most 11x",
        much <= 11 * little,
    )


def _read_and_fit(count: int) -> tuple[Timing, int]:
    days = 7.0 * np.arange(1, count // 1000 + 1)[:, None]
    strikes = np.exp(np.linspace(-0.4, 0.2, 1000) * np.sqrt(days / 365))
    options = ivi.European(strikes, days / 365, strikes >= 1)
    vols = ivi.implied_vol(ivi.fourier_price(CASE2, options), options)
    table = np.reshape(np.broadcast_arrays(days, strikes, vols, 1.0), (4, -1)).T
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            path := Path(folder, "quotes.csv"),
            table,
            "%.8g",
            ",",
            header="days,strike,vol,forward",
            comments="",
        )
        timing = best(lambda: ivi.calibrate(ivi.read_quotes(path)), 1)
        tracemalloc.start()
        ivi.calibrate(ivi.read_quotes(path))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return timing, peak
