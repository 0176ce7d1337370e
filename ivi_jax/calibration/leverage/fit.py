"""Calibration of a local-stochastic volatility."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ivi_jax.analytic.pde import pde_price
from ivi_jax.calibration.fit import calibrate
from ivi_jax.calibration.leverage.correction import correcting_factors
from ivi_jax.calibration.leverage.particles import leverage_by_particles
from ivi_jax.calibration.leverage.repricing import NEAR, Repricer
from ivi_jax.calibration.local.slices import deviation_at_the_money
from ivi_jax.calibration.local.surface_fit import quoted_options, restore_problem, vols_of
from ivi_jax.calibration.parametric.space import as_plain
from ivi_jax.calibration.result import Calibration, Repricing, fits_by_expiry, quotes_of
from ivi_jax.checks.data import is_traced
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.memory import require_memory
from ivi_jax.checks.rules import (
    enforce,
    non_negative,
    positive,
    require_count,
    require_number,
    require_type,
)
from ivi_jax.market import Market, ex_dividend_times
from ivi_jax.models.base import model_as_arrays, model_rules, process_of, without_tables
from ivi_jax.models.heston import Heston
from ivi_jax.models.local_stochastic import FIRST_STEPS, LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.montecarlo.random.noise import require_key, seed_of
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.schedule import same_time
from ivi_jax.runtime.progress import time_left
from ivi_jax.runtime.threads import side_by_side, with_one_blas_thread

_USUAL_MIXING = 0.6
_STEPS_A_YEAR = 256  # In the first year. From the third on, a step at time t is t / 128 long.
_TOO_FAR = 0.01  # The repricing RMSE allowed beyond noise, over the median vol near the money.
_UNSEEN = (
    "too few paths reached {} quotes, so their vols and errors are the local vol's, not this "
    "model's: give more paths to check them"
)


@with_one_blas_thread()
def calibrate_leverage(
    key: jax.Array,
    surface: Surface | Calibration,
    heston: Heston | None = None,
    *,
    mixing: float | None = None,
    particles: int = 2**17,
    paths: int = 2**18,
    corrections: int = 3,
    progress: Callable[[str], Any] | None = None,
) -> Calibration:
    """Fit a `LocalStochasticVol` to a surface, in float64.

    It fits a `LocalVol`, finds by particles the leverage that gives Heston's variance the same
    European prices, and corrects it by what simulation shows is left. The result's `repricing` is
    the error against that local vol's surface, on fresh paths. If that is large, `converged` is
    False and a warning says what to change.

    Args:
        key: A JAX random key.
        surface: The quotes, or their `calibrate(surface, model=LocalVol)`, to use as it is.
        heston: The variance. By default Heston's best fit within moderate bounds; see `notes`.
        mixing: What to multiply sigma by: 0 gives the local vol. By default 1 with `heston`, and
            0.6 without.
        particles: The paths that find the leverage.
        paths: Those of the last correction, and of the final measurement. Each earlier correction
            takes half as many as the next. None takes under 65,536.
        corrections: How many there are.
        progress: Called with a line of text before each stage.

    Returns:
        A `Calibration` whose `model` is a `LocalStochasticVol`.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> quick = {"particles": 2**13, "paths": 2**17, "corrections": 0}
        >>> fit = ivi.calibrate_leverage(key, surface, model, mixing=0.5, **quick)
        >>> print(fit.model.sigma, fit.repricing.rmse < 0.005)
        0.43 True
    """
    require_key(key)
    if is_traced((key, heston, mixing)):
        raise InputError("calibrate_leverage cannot be traced: quote_vegas gives its derivatives")
    usual = _USUAL_MIXING if heston is None else 1.0
    mixing = require_number("mixing", usual if mixing is None else mixing, non_negative)
    particles, paths = require_count("particles", particles, 2**10), require_count("paths", paths)
    require_memory(32 * particles, f"{particles:,} particles", "use fewer")
    corrections = require_count("corrections", corrections, least=0, most=20)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of a line of text, got {progress!r}")
    say, given = progress or (lambda _: None), None if heston is None else _checked(heston)

    quotes = _quotes(surface)
    if quotes is surface:
        say(f"fitting a local vol to {len(quotes):,} quotes")
    if given is None:
        say("choosing a variance process")
    local, chosen = side_by_side(
        lambda: calibrate(quotes, model=LocalVol) if quotes is surface else surface,
        lambda: _moderate_heston(quotes) if given is None else None,
    )
    (surface, method), given = quotes_of(local), given or model_as_arrays(chosen.model)
    variance = given.replace(sigma=mixing * process_of(given).dynamics().c)
    with jax.enable_x64(True):
        first, *keys, last = jax.random.split(key, corrections + 2)
        (problem, coefficients), reprice = restore_problem(surface, method), _repricer(local)
        expiries = np.asarray(problem.blank.times)
        times = _own_grid(expiries, ex_dividend_times(surface.market))
        say(f"moving {particles:,} particles over {len(times)} steps")
        blank = _without_leverage(variance, local, times)
        model, _ = side_by_side(
            lambda: _by_particles(first, blank, local, particles),
            lambda: reprice.time_values(first, blank, blocks=1),  # Only to compile it meanwhile.
        )
        counts = [paths >> (corrections - number) for number in range(1, corrections + 1)]
        start = time.monotonic()
        for number, (own_key, count) in enumerate(zip(keys, counts, strict=True), 1):
            measured = reprice(own_key, model, count)
            left = time_left(start, sum(counts[:number]) + 1, sum(counts[number:]) + paths)
            say(f"correction {number} of {corrections}: {_in_words(measured.summary)}; {left}")
            # Shrink the errors by the share of their mean square that is Monte Carlo noise.
            trust = max(1 - (measured.summary.noise / measured.summary.rmse) ** 2, 0.0)
            errors = trust * (measured.vol - reprice.target)
            factors = correcting_factors(problem, coefficients, errors, measured.noise)
            values = model.leverage.values * factors[np.searchsorted(expiries, times)]
            model = model.replace(leverage=model.leverage.replace(values=values))
        say("measuring the error on fresh paths")
        vol, _, repricing = reprice(last, model, paths)

    unseen, vol = int(np.isnan(vol).sum()), np.where(np.isnan(vol), reprice.target, vol)
    notes = [_UNSEEN.format(unseen)] * bool(unseen) + [_origin(given, mixing, chosen is not None)]
    complaint = _complaint(
        repricing, float(np.median(reprice.target[reprice.near])), mixing, variance
    )
    if complaint:
        warn(complaint)
    message = complaint or (_in_words(repricing) if local.converged else local.message)
    return dataclasses.replace(
        local,
        model=as_plain(model),
        rmse=float(np.sqrt(np.mean((vol - surface.implied_vol) ** 2))),
        converged=local.converged and not complaint,
        message=message,
        iterations=corrections,
        stderr=jax.tree.map(lambda _: 0.0, without_tables(model)),
        expiries=fits_by_expiry(surface, vol),
        notes=(*local.notes, *notes),
        model_vol=vol,
        repricing=repricing,
        _method={"local_vol": method, "mixing": mixing}
        | ({"heston": vars(chosen.model), "heston_method": chosen._method} if chosen else {}),
    )


def _checked(heston: Heston) -> Heston:
    require_type("heston", heston, Heston, "a Heston, such as the .model of a fit")
    heston = model_as_arrays(heston)
    # The leverage divides by the variance, so v0 must be positive.
    enforce([*model_rules(heston), positive("v0", process_of(heston).dynamics().v0)])
    return heston


def _quotes(surface: Surface | Calibration) -> Surface:
    if isinstance(surface, Calibration):
        require_type("a fit given as surface", surface.model, LocalVol, "that of a LocalVol")
        return quotes_of(surface)[0]
    require_type("surface", surface, Surface, "a Surface, as read_quotes returns")
    return surface


def _repricer(local: Calibration) -> Repricer:
    """A `Repricer` against the local vol's implied vols, or the quote where it has none."""
    surface, model = quotes_of(local)[0], model_as_arrays(local.model)
    target = vols_of(pde_price(model, quoted_options(surface), surface.market), surface)
    return Repricer(surface, np.where(np.isnan(target), surface.implied_vol, target), model.vol)


def _moderate_heston(surface: Surface) -> Calibration:
    """Heston within moderate bounds: a free fit takes extremes for a smile the leverage can fit."""
    if len(surface) < 5:
        raise InputError(f"{len(surface)} quotes are too few to choose a variance by: give heston")
    first, last = (
        deviation_at_the_money(surface, np.flatnonzero(surface.maturity == end)) ** 2 / end
        for end in (surface.maturity.min(), surface.maturity.max())
    )
    bounds = {
        "v0": (first / 4, 4 * first),
        "kappa": (0.3, 4.0),
        "theta": (last / 4, 4 * last),
        "sigma": (None, 12 * math.sqrt(last)),
        "rho": (-0.9, 0.9),
    }
    # Only the smiles matter, so cash dividends need not be refused: the leverage allows for them.
    smiles = dataclasses.replace(surface, strike=surface.strike / surface.forward, market=Market())
    return calibrate(smiles, bounds=bounds)


def _own_grid(expiries: np.ndarray, ex_dividend: np.ndarray) -> np.ndarray:
    """The leverage's step ends, through each expiry and dividend. They thin out with time."""

    def count(years: np.ndarray) -> np.ndarray:
        early = FIRST_STEPS / np.maximum(years, expiries[0])
        late = np.maximum(years, 1.0)
        return np.maximum(early, _STEPS_A_YEAR / (late * np.minimum(late, 2.0)))

    is_apart = (abs(ex_dividend[:, None] / expiries - 1) > same_time()).all(1)
    parts, ends = [], np.union1d(expiries, ex_dividend[is_apart & (ex_dividend < expiries[-1])])
    for start, end in zip(np.r_[0.0, ends], ends, strict=False):
        fine = start + (end - start) * np.linspace(0, 1, 257) ** 2
        steps = np.r_[0.0, np.cumsum(count((fine[1:] + fine[:-1]) / 2) * np.diff(fine))]
        even = np.linspace(0, steps[-1], max(math.ceil(steps[-1] - 1e-6), 1) + 1)[1:-1]
        parts += [np.interp(even, steps, fine), [end]]
    return np.concatenate(parts)


def _without_leverage(variance: Heston, local: Calibration, times: np.ndarray) -> Any:
    vol = local.model.vol
    ones = vol.replace(times=times, values=np.ones((len(times), vol.values.shape[1])))
    return model_as_arrays(LocalStochasticVol(**vars(variance), leverage=ones))


def _by_particles(
    key: jax.Array, model: LocalStochasticVol, local: Calibration, particles: int
) -> LocalStochasticVol:
    values = leverage_by_particles(seed_of(key), model, local.model.vol, local.market, particles)
    return model.replace(leverage=model.leverage.replace(values=np.asarray(values)))


def _in_words(repricing: Repricing) -> str:
    error, noise, paths = repricing
    return (
        f"{100 * error:.3f} vol points from the local-vol surface within {NEAR} deviations, on "
        f"{paths:,} fresh paths with a noise of {100 * noise:.3f}"
    )


def _complaint(repricing: Repricing, vol: float, mixing: float, variance: Heston) -> str:
    if repricing.rmse <= math.hypot(_TOO_FAR * vol, 2 * repricing.noise):
        return ""
    dynamics = process_of(variance).dynamics()
    cure = (
        f"a vol-of-vol of {dynamics.c:.3g} is too high to fit it. Try a lower mixing, such as "
        f"{0.7 * mixing:.2g}"
    )
    if dynamics.c**2 <= 2 * dynamics.a:
        cure = "the local vol is too rough for the grid. Try more smoothing, or more corrections"
    return f"the model is {_in_words(repricing)}: {cure}"


def _origin(heston: Heston, mixing: float, is_chosen: bool) -> str:
    numbers = ", ".join(f"{name} {value:.4g}" for name, value in vars(heston).items())
    source = "Heston's best fit within moderate bounds" if is_chosen else "as given"
    return f"the variance is {source} ({numbers}), with sigma times a mixing of {mixing:g}"
