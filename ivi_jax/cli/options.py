"""Every setting of the command line: its flag, and its place in a config file."""

import argparse
import os
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple


class Option(NamedTuple):
    """One setting. `kind` parses a word, and `bool` makes a switch. `flag` defaults to the key."""

    section: str
    key: str
    kind: Callable[[str], Any]
    help: str
    many: bool = False
    flag: str = ""


def count(word: str) -> int:
    """A whole number, which may be written as 1e6."""
    if not float(word).is_integer():
        raise ValueError(word)
    return int(word) if word.isdigit() else int(float(word))


def times(word: str) -> list[float]:
    return [float(part) for part in word.split(",")]


def numbers(word: str) -> float | list[float]:
    """One number, or several with commas between them."""
    return times(word) if "," in word else float(word)


def dates(word: str) -> int | list[float]:
    """A number of dates, or their times with commas between."""
    return times(word) if "," in word else count(word)


def watch(word: str) -> str | list[float]:
    """When a barrier is watched. A lone number is more likely its level, so it is refused."""
    if word in ("daily", "continuous"):
        return word
    if "," not in word:
        raise argparse.ArgumentTypeError("give daily, continuous, or two or more times in years")
    return times(word)


def named_word(word: str) -> tuple[str, str]:
    name, value = word.rsplit("=", 1)
    return name, value


def named_number(word: str) -> tuple[str, float]:
    name, value = named_word(word)
    return name, float(value)


def dated_amount(word: str) -> tuple[float, float]:
    time, amount = named_number(word)
    return float(time), amount


def amount_or_file(word: str) -> str | tuple[str, float]:
    return word if "=" not in word or os.path.exists(word) else named_number(word)


def named_range(word: str) -> tuple[str, tuple[float | None, float | None]]:
    name, value = named_word(word)
    low, high = (float(end) if end else None for end in value.split(":"))
    return name, (low, high)


def named_axis(word: str) -> tuple[str, list[float]]:
    name, value = named_word(word)
    if ":" not in value:
        return name, [float(part) for part in value.split(",")]
    first, last, size = value.split(":")
    low, high, gaps = Fraction(str(float(first))), Fraction(str(float(last))), count(size) - 1
    if not 0 < gaps < 10**6:
        raise ValueError(word)
    return name, [float(low + (high - low) * i / gaps) for i in range(gaps + 1)]


_FITTED = "heston (default), rough-heston, bates, piecewise-heston"
_PRODUCTS = (
    "european (default), american, bermudan, digital, asian, barrier, double-barrier, "
    "autocallable, forward-start, variance-swap, volatility-swap, "
    "variance-option, realised-variance-swap or zero-coupon-bond"
)

OPTIONS = (
    Option(
        "model",
        "type",
        str,
        f"{_FITTED}, or square-root; others come from a saved fit",
        flag="model",
    ),
    Option("model", "v0", float, "initial variance: 0.04 is a 20%% volatility"),
    Option("model", "kappa", numbers, "speed of mean reversion"),
    Option("model", "theta", numbers, "long-run variance"),
    Option("model", "sigma", numbers, "volatility of variance"),
    Option("model", "rho", numbers, "correlation of spot and variance, from -1 to 1"),
    Option(
        "model",
        "times",
        times,
        "piecewise-heston: years, as 0.5,2; then --sigma A,B,C and so on",
        flag="breaks",
    ),
    Option("model", "intensity", float, "bates: jumps a year"),
    Option("model", "jump_mean", float, "bates: the mean jump of log S"),
    Option("model", "jump_std", float, "bates: its standard deviation"),
    Option("model", "hurst", float, "rough-heston: above 0 and at most 0.5"),
    Option("model", "shift", float, "local-vol: added to every local vol; 0.01 is a point"),
    Option("model", "a", float, "square-root: dV = (a + bV) dt + c sqrt(V) dW"),
    Option("model", "b", float, "square-root"),
    Option("model", "c", float, "square-root"),
    Option("market", "spot", float, "default 1"),
    Option("market", "rate", float, "continuous, as a fraction a year"),
    Option("market", "dividend", float, "continuous, as a fraction a year"),
    Option("market", "cash_dividends", dated_amount, "YEARS=AMOUNT, as in 0.25=1.5", many=True),
    Option("assets", "fits", named_word, "NAME=FILE: a saved fit for each underlying", many=True),
    Option("assets", "correlation", str, "of their Brownian motions: one number, or a file"),
    Option("assets", "closes", str, "or a file of closing prices to estimate it from"),
    Option("assets", "closes_date_order", str, "dmy, mdy or ymd"),
    Option("assets", "closes_decimal", str, "the decimal mark: . or ,"),
    Option("assets", "return_days", count, "the working days in a return; default 1"),
    Option("assets", "match_returns", bool, "give that correlation to the model's returns instead"),
    Option("assets", "vol_correlation", str, "of the variances' own noise; default: the same"),
    Option("assets", "fx_vols", named_number, "quanto: NAME=VOL of its currency", many=True),
    Option("assets", "fx_correlations", named_number, "quanto: NAME=that with its spot", many=True),
    Option("assets", "paying_rate", str, "a rate, or the NAME whose curve discounts payments"),
    Option("product", "type", str, _PRODUCTS, flag="product"),
    Option("product", "on", str, "with --fits: worst-of, best-of or basket"),
    Option("product", "references", float, "one for each fit; default: the spots", many=True),
    Option("product", "weights", float, "basket: one for each fit", many=True),
    Option(
        "product", "strike", float, "one or more; default: at the money, or 0 for a swap", many=True
    ),
    Option(
        "product", "maturity", float, "in years; several give a grid with the strikes", many=True
    ),
    Option(
        "product", "dates", dates, "how many, equally spaced to the maturity; or years, as 0.5,1"
    ),
    Option(
        "product",
        "fixings",
        float,
        "times in years; also a Bermudan's or an autocallable's dates",
        many=True,
    ),
    Option("product", "average", str, "arithmetic (default) or geometric"),
    Option("product", "barrier", float, "the level"),
    Option(
        "product",
        "kind",
        str,
        "up-and-out, up-and-in, down-and-out or down-and-in; double: knock-out or knock-in",
    ),
    Option("product", "monitoring", float, "times in years; default: continuous", many=True),
    Option("product", "start", float, "when a forward start's strike is set, in years"),
    Option("product", "annualised", bool, "divide the variance by the maturity"),
    Option("product", "lower", float, "double-barrier: the level below"),
    Option("product", "upper", float, "double-barrier: the level above"),
    Option("product", "rebate", float, "what a barrier pays in place of the option"),
    Option("product", "rebate_at", str, "touch (default) or maturity, for a knock-out"),
    Option(
        "product",
        "trigger",
        numbers,
        "autocallable: the level that calls it; or inf,110,105 by date",
    ),
    Option("product", "trigger_by_date", bool, "whether several triggers are one for each date"),
    Option(
        "product",
        "knock_in",
        watch,
        "autocallable: when the protection is watched: daily, continuous, or years, as 0.5,1",
    ),
    Option("product", "coupon", float, "autocallable: for each date, as a fraction of 1"),
    Option("product", "protection", float, "autocallable: the level below which it loses"),
    Option("product", "coupon_barrier", float, "autocallable: the level that pays a coupon"),
    Option("product", "memory", bool, "autocallable: missed coupons are paid later"),
    Option("product", "step_down", float, "autocallable: the trigger's fall at each date"),
    Option("product", "payment", float, "in years, if later than the last date"),
    Option("product", "past_fixings", float, "under way: an Asian's spots so far", many=True),
    Option("product", "realised", float, "under way: the variance so far, not annualised"),
    Option("product", "elapsed", float, "under way: the years over which it was realised"),
    Option("product", "last_fixing", float, "under way: where the next return runs from"),
    Option("product", "fixing", float, "under way: the spot that a forward start fixed"),
    Option("product", "touched", bool, "under way: the barrier has been touched"),
    Option("product", "unpaid", float, "under way: an autocallable's coupons still owed"),
    Option("simulation", "paths", count, "default 262144; 65536 for risk, and 1000 for simulate"),
    Option(
        "simulation",
        "steps",
        count,
        "between consecutive dates; default: by product, 1 for simulate",
    ),
    Option(
        "simulation",
        "grid",
        str,
        "even; graded or front-loaded: shorter steps before or after each date; for risk, by-trade",
    ),
    Option(
        "simulation",
        "scheme",
        str,
        "ivi (default), exact, ivi-simple, qe, qe-martingale, alfonsi or euler",
    ),
    Option("simulation", "seed", count, "of the random key; default 0"),
    Option("estimator", "conditioning", bool, "integrate out the spot's own noise; on by default"),
    Option("estimator", "antithetic", bool, "pair each path with its mirror image"),
    Option("estimator", "sobol", bool, "scrambled Sobol points"),
    Option("estimator", "extrapolate", bool, "cancel the leading bias with twice the steps"),
    Option(
        "estimator",
        "control",
        str,
        "hedge, for any product; or scheme or model, for one with no Fourier price",
    ),
    Option("sweep", "vary", named_axis, "NAME=LOW:HIGH:COUNT or NAME=A,B,C: a grid", many=True),
    Option("sweep", "points", str, "a CSV file with a parameter set in each row"),
    Option("sweep", "quantity", str, "price (default), delta, gamma, vega, theta, rho or d_NAME"),
    Option("times", "maturity", float, "the last time, in years"),
    Option("times", "dates", count, "this many equal intervals up to it; default 100"),
    Option("times", "times", float, "or the times themselves, in years", many=True),
    Option("quotes", "quote_date", str, "YYYY-MM-DD"),
    Option("quotes", "expiry", str, "YYYY-MM-DD, where the file has none; or the one to keep"),
    Option("quotes", "exercise", str, "european, or american to take early exercise out of prices"),
    Option("quotes", "price_unit", str, "currency, or underlying for prices in coin"),
    Option(
        "quotes",
        "delta",
        str,
        "usual (default: spot to a year, then forward), spot or forward; add -adjusted",
    ),
    Option("quotes", "atm", str, "by delta: delta-neutral (default), forward or spot"),
    Option("quotes", "butterfly", str, "smile (default), or market for the brokers' strangle"),
    Option("quotes", "spot", float, "where the file has none"),
    Option("quotes", "rate", float, "continuous, as a fraction a year; default: from parity"),
    Option("quotes", "dividend", float, "continuous, as a fraction a year; default: from parity"),
    Option(
        "quotes",
        "cash_dividends",
        amount_or_file,
        "DATE=AMOUNT or YEARS=AMOUNT for each ex-date, or one FILE of them",
        many=True,
    ),
    Option("quotes", "date_order", str, "dmy, mdy or ymd"),
    Option("quotes", "decimal", str, "the decimal mark: . or ,"),
    Option("quotes", "encoding", str, "of text that is not Unicode, such as cp1251"),
    Option("quotes", "expiry_unit", str, "days, weeks, months or years"),
    Option("quotes", "vol_unit", str, "percent or fraction"),
    Option("quotes", "rate_unit", str, "percent or fraction, for the file's rates"),
    Option("quotes", "moneyness", str, "what it is relative to: spot or forward"),
    Option(
        "quotes",
        "option_type",
        str,
        "call or put, where the file does not say; or of its left half",
    ),
    Option("quotes", "quoted", str, "price or vol"),
    Option("quotes", "strike_scale", float, "what to divide strikes by"),
    Option("quotes", "root", str, "read only this option root"),
    Option("quotes", "sheet", str, "read only this sheet"),
    Option("quotes", "columns", named_word, "HEADER=meaning, as in Prix=mid", many=True),
    Option("quotes", "min_days", float, "the shortest expiry to keep; default 5"),
    Option("quotes", "max_days", float, "the longest"),
    Option("quotes", "max_deviations", float, "the farthest strike to keep; default 3.5"),
    Option("calibration", "model", str, f"{_FITTED}, local-vol or lsv"),
    Option("calibration", "errors", str, "vol (default) or price"),
    Option("calibration", "weights", str, "equal or spread; default: the file's, or equal"),
    Option("calibration", "fixed", named_number, "NAME=VALUE, as in rho=-0.7", many=True),
    Option("calibration", "bounds", named_range, "NAME=LOW:HIGH, as in kappa=0.5:10", many=True),
    Option("calibration", "feller", bool, "require sigma^2 <= 2 kappa theta"),
    Option("calibration", "prior", str, "a saved calibration to pull towards"),
    Option("calibration", "prior_weight", float, "the strength of that pull; default 0.01"),
    Option(
        "calibration",
        "smoothing",
        float,
        "of neighbouring pieces, or of a local vol; default 0.001",
    ),
    Option("calibration", "starts", count, "keep the best of this many descents; default 1"),
    Option("calibration", "optimizer", str, "lbfgs (default), or an optax name such as adam"),
    Option("calibration", "learning_rate", float, "for such an optimiser; default 0.05"),
    Option("calibration", "max_iterations", count, "default 200, or 2000 for such an optimiser"),
    Option(
        "calibration", "heston", times, "lsv: V0,KAPPA,THETA,SIGMA,RHO; default: a moderate fit"
    ),
    Option("calibration", "mixing", float, "lsv: scales sigma; default 0.6, or 1 if it is given"),
    Option("calibration", "particles", count, "lsv: default 131072"),
    Option("calibration", "paths", count, "lsv: to measure the error on; default 262144"),
    Option("calibration", "corrections", count, "lsv: default 3"),
    Option("calibration", "seed", count, "lsv: of the random key; default 0"),
)
