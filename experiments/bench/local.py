"""Local-stochastic volatility: calibration against QuantLib's particles, a step, and vegas."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.rows import Row, alone, at_most, benchmark, memory, speedup
from experiments.bench.surfaces import real_files
from experiments.bench.timing import (
    Timing,
    Work,
    process,
    race,
)
from ivi_jax.calibration.leverage.repricing import Repricer
from ivi_jax.models.base import model_as_arrays
from tests.oracles.fits import FITS

KEY = jax.random.key(0)
QUICK = {"particles": 2**14, "paths": 2**17, "corrections": 0}

_VEGAS = """
import resource, sys, time, jax, ivi_jax as ivi
fit = ivi.Calibration.load(sys.argv[1])
barrier = ivi.Barrier(fit.market.spot, 1.0, 1.2 * fit.market.spot, "up-and-out")
start = time.perf_counter()
ivi.quote_vegas(jax.random.key(0), fit, barrier)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@benchmark
def dax() -> Iterator[Row]:
    for path in real_files("dax_2002_surface.csv"):
        yield from _dax_rows(ivi.read_quotes(path))


@benchmark
def spx() -> Iterator[Row]:
    for path in real_files("gatheral_spx_ivols_2023-02-15.csv"):
        with tempfile.TemporaryDirectory() as folder:
            saved, picture = (str(Path(folder, name)) for name in ("fit.json", "fit.png"))
            words = "calibrate", str(path), "--model", "lsv", "-o", saved, "--plot", picture
            whole = process("-m", "ivi_jax", *words, cache=folder)
            row = alone("`calibrate --model lsv` on SPX, compiling", whole)
            yield row._replace(target="90 s", met=whole.seconds <= 90)
            seconds, kilobytes = map(float, process("-c", _VEGAS, saved).result.split())
            work = "A barrier's vegas to its 6,489 quotes, compiling"
            yield at_most(work, Timing((seconds,)), "that command", whole, 5)
            yield memory("Their peak memory", kilobytes * 1024 / 1e9, 4)
            yield _step_row(ivi.Calibration.load(saved))


def _step_row(fit: ivi.Calibration) -> Row:
    times, fields = fit.model.leverage.times, vars(fit.model)
    heston = ivi.Heston(**{name: x for name, x in fields.items() if name != "leverage"})
    call = ivi.European(fit.market.spot, times[-1])
    ours, plain = race(
        lambda: ivi.price(KEY, fit.model, call, fit.market),
        lambda: ivi.price(KEY, heston, call, fit.market, steps=len(times)),
    )
    return at_most(f"An LSV call, 2^18 paths of {len(times)} steps", ours, "Heston's", plain, 3)


def _dax_rows(quoted: ivi.Surface) -> Iterator[Row]:
    """In units of the forward, so that neither side pays for curves."""
    surface = ivi.Surface(quoted.strike / quoted.forward, quoted.maturity, quoted.implied_vol)
    heston, local = ivi.Heston(*FITS["dax"]), ivi.calibrate(surface, model=ivi.LocalVol)
    reprice = Repricer(surface, local.model_vol, model_as_arrays(local.model).vol)

    def error(model: ivi.LocalStochasticVol) -> float:
        return 100 * reprice(jax.random.key(1), model_as_arrays(model), 2**20).summary.rmse

    their_error = error(_quantlib_leverage(local.model.vol, heston)[1]())
    peer = f"QuantLib `HestonSLVMCModel`, 1 thread, off by {their_error:.2f} points"
    for name, start, options, target in (
        ("quick settings, from its local vol", local, QUICK, 3),
        ("quick settings, from the quotes", surface, QUICK, 3),
        ("defaults, from the quotes", surface, {}, None),
    ):
        run = functools.partial(ivi.calibrate_leverage, KEY, start, heston, **options)
        ours, again = race(
            run,
            lambda: _quantlib_leverage(local.model.vol, heston)[0](),
            rounds=3 if options else 1,
        )
        work = f"`calibrate_leverage`, DAX, {name}, off by {(own := error(ours.result.model)):.2f}"
        row = speedup(work, ours, peer, again, target)
        yield row._replace(met=row.met and own < their_error)


def _quantlib_leverage(vol: ivi.SpotTable, heston: ivi.Heston) -> tuple[Work, Work]:
    """Its calibration at its default settings from our local vol, and the same as our model."""
    days = np.arange(1, round(365 * vol.times[-1]) + 1) / 365
    spots = vol.spots[abs(np.log(vol.spots)) < 3]
    matrix = ql.Matrix(np.asarray(vol(days, spots[:, None])).tolist())
    count = ql.Actual365Fixed()
    local = ql.FixedLocalVolSurface(quantlib.TODAY, days.tolist(), spots.tolist(), matrix, count)
    local.enableExtrapolation()
    flat = ql.YieldTermStructureHandle(ql.FlatForward(quantlib.TODAY, 0.0, count))
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    variance = ql.HestonModel(ql.HestonProcess(flat, flat, spot, *vars(heston).values()))
    model = ql.HestonSLVMCModel(
        local, variance, ql.MTBrownianGeneratorFactory(1), quantlib.TODAY + len(days)
    )

    def as_ours() -> ivi.LocalStochasticVol:
        leverage = model.leverageFunction()
        read = np.vectorize(lambda time, spot: leverage.localVol(time, spot, True))
        table = ivi.SpotTable.of(read, days, vol.centre, vol.width)
        return ivi.LocalStochasticVol(*vars(heston).values(), table)

    return model.leverageFunction, as_ours
