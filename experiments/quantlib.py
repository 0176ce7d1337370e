"""Our models in QuantLib's terms, for benchmarks and cross-checks."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql

import ivi_jax as ivi

TODAY = ql.Date(2, 1, 2025)
DAY_COUNT = ql.Actual360()  # So that a year is twelve months of 30 days.
ql.Settings.instance().evaluationDate = TODAY


def date(years: float) -> ql.Date:
    return TODAY + round(360 * years)


def flat_curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def process(model: ivi.Heston, market: ivi.Market, *discretisation: int) -> ql.HestonProcess:
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    curves = flat_curve(market.rate), flat_curve(market.dividend)
    return ql.HestonProcess(*curves, spot, *vars(model).values(), *discretisation)


def engines(model: ql.HestonModel) -> dict[str, ql.PricingEngine]:
    """Its Fourier engines, each at several settings."""
    each = {"`ExponentialFittingHestonEngine`": ql.ExponentialFittingHestonEngine(model)}
    for points in (32, 48, 64, 96, 128, 144, 192):
        each[f"`AnalyticHestonEngine` with {points} points"] = ql.AnalyticHestonEngine(
            model, points
        )
    each["the adaptive `AnalyticHestonEngine`"] = ql.AnalyticHestonEngine(model, 1e-10, 100_000)
    for width, terms in ((8, 64), (12, 128), (16, 200), (25, 600)):
        each[f"`COSHestonEngine` with {terms} terms"] = ql.COSHestonEngine(model, width, terms)
    return each


def payoff(strike: float, is_call: bool = True) -> ql.PlainVanillaPayoff:
    return ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))


def european(strike: float, maturity: float, engine: ql.PricingEngine) -> ql.VanillaOption:
    option = ql.VanillaOption(payoff(strike), ql.EuropeanExercise(date(maturity)))
    option.setPricingEngine(engine)
    return option


def barrier_by_finite_differences(
    model: ivi.Heston, option: ivi.Barrier, market: ivi.Market, *grid: int
) -> float:
    """`grid` is the number of points in time, spot and variance."""
    kind = getattr(ql.Barrier, option.kind.title().replace("-And-", ""))
    terms = payoff(option.strike, option.is_call), ql.EuropeanExercise(date(option.maturity))
    theirs = ql.BarrierOption(kind, option.barrier, 0.0, *terms)
    theirs.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process(model, market)), *grid))
    return theirs.NPV()


def surface_pricer(calls: ivi.European, engine: ql.PricingEngine) -> Callable[[], np.ndarray]:
    """The options are built beforehand, so that calling the result times the pricing alone."""
    terms = np.broadcast(calls.strike, calls.maturity)
    options = [european(strike, maturity, engine) for strike, maturity in terms]

    def prices() -> np.ndarray:
        for option in options:
            option.recalculate()
        return np.reshape([option.NPV() for option in options], terms.shape)

    return prices
