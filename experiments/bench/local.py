"""Local-stochastic volatility: calibration against QuantLib's particles, a step, and vegas."""

import functools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.accuracy.fits import FITS
from experiments.bench.calibration import FOLDER
from experiments.bench.timing import Row, Timing, at_most, best, duration, once, process, speedup
from ivi_jax.calibration.repricing import Repricer
from ivi_jax.models.base import model_as_arrays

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


def rows() -> Iterator[Row]:
    dax, spx = (
        FOLDER / name for name in ("dax_2002_surface.csv", "gatheral_spx_ivols_2023-02-15.csv")
    )
    if not (dax.exists() and spx.exists()):
        print(f"{dax} or {spx} is absent: set IVI_QUOTES to their folder", file=sys.stderr)
        return
    yield from _dax_rows(ivi.read_quotes(dax))
    with tempfile.TemporaryDirectory() as folder:
        saved, picture = (str(Path(folder, name)) for name in ("fit.json", "fit.png"))
        words = "calibrate", str(spx), "--model", "lsv", "-o", saved, "--plot", picture
        whole = process("-m", "ivi_jax", *words, cache=folder).seconds
        yield Row(
            "`calibrate --model lsv` on SPX, compiling",
            duration(whole),
            "",
            "",
            "",
            "90 s",
            whole <= 90,
        )
        seconds, kilobytes = map(float, process("-c", _VEGAS, saved).result.split())
        work, size = "A barrier's vegas to its 6,489 quotes, compiling", kilobytes * 1024 / 1e9
        yield at_most(work, Timing(seconds, 0, None), "that command", whole, 5)._replace(compile="")
        yield Row("Their peak memory", "", "", "", f"{size:.2f} GB", "under 4 GB", size < 4)
        yield _step_row(ivi.Calibration.load(saved))


def _step_row(fit: ivi.Calibration) -> Row:
    times, fields = fit.model.leverage.times, vars(fit.model)
    heston = ivi.Heston(**{name: x for name, x in fields.items() if name != "leverage"})
    call = ivi.European(fit.market.spot, times[-1])
    ours = best(lambda: ivi.price(KEY, fit.model, call, fit.market))
    plain = best(lambda: ivi.price(KEY, heston, call, fit.market, steps=len(times)))
    return at_most(
        f"An LSV call, 2^18 paths of {len(times)} steps", ours, "Heston's", plain.seconds, 4
    )


def _dax_rows(quoted: ivi.Surface) -> Iterator[Row]:
    """In units of the forward, so that neither side pays for curves."""
    surface = ivi.Surface(quoted.strike / quoted.forward, quoted.maturity, quoted.implied_vol)
    heston, local = ivi.Heston(*FITS["dax"]), ivi.calibrate(surface, model=ivi.LocalVol)
    reprice = Repricer(surface, local.model_vol)

    def error(model: ivi.LocalStochasticVol) -> float:
        return 100 * reprice(jax.random.key(1), model_as_arrays(model), 2**20).summary.rmse

    theirs = _quantlib_leverage(local.model.vol, heston)
    their_error = error(theirs.result)
    peer = f"QuantLib `HestonSLVMCModel`, 1 thread, off by {their_error:.2f} points"
    for name, start, options, target in (
        ("quick settings, from its local vol", local, QUICK, 3),
        ("quick settings, from the quotes", surface, QUICK, 3),
        ("defaults, from the quotes", surface, {}, None),
    ):
        run = functools.partial(ivi.calibrate_leverage, KEY, start, heston, **options)
        ours = best(run, 3 if options else 1)
        work = f"`calibrate_leverage`, DAX, {name}, off by {(own := error(ours.result.model)):.2f}"
        row = speedup(work, ours, peer, theirs.seconds, target)
        yield row._replace(met=row.met and own < their_error)


def _quantlib_leverage(vol: ivi.SpotTable, heston: ivi.Heston) -> Timing:
    """At its default settings. It is given our local vol."""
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
    timing = once(model.leverageFunction)
    read = np.vectorize(lambda time, spot: timing.result.localVol(time, spot, True))
    table = ivi.SpotTable.of(read, days, vol.centre, vol.width)
    return timing._replace(result=ivi.LocalStochasticVol(*vars(heston).values(), table))
