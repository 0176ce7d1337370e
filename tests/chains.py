"""A small synthetic option chain, written in the layouts that vendors use."""

import datetime
import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

TODAY = datetime.date(2024, 3, 15)
SPOT, RATE, DIVIDEND = 4000.0, 0.04, 0.015
DAYS, STRIKES = (35, 91, 365), (3600, 3800, 3900, 4000, 4100, 4200, 4400)
HALF_SPREAD = 0.25


def forward(days):
    return SPOT * np.exp((RATE - DIVIDEND) * days / 365)


def vol(days, strike):
    return round(0.2 - 0.3 * np.log(strike / SPOT) + days / 36500, 6)


class Quote(NamedTuple):
    days: int
    strike: int
    side: str

    @property
    def expiry(self):
        return TODAY + datetime.timedelta(self.days)

    @property
    def mid(self):
        sign, level = (1 if self.side == "C" else -1), forward(self.days)
        deviation = vol(self.days, self.strike) * np.sqrt(self.days / 365)
        d1 = np.log(level / self.strike) / deviation + deviation / 2
        price = level * ndtr(sign * d1) - self.strike * ndtr(sign * (d1 - deviation))
        return round(float(sign * price * np.exp(-RATE * self.days / 365)), 6)

    @property
    def bid_ask(self):
        return f"{self.mid - HALF_SPREAD:.6f},{self.mid + HALF_SPREAD:.6f}"

    def symbol(self, root="SPXW"):
        return f"{root}{self.expiry:%y%m%d}{self.side}{self.strike * 1000:08d}"


QUOTES = [Quote(*terms) for terms in itertools.product(DAYS, STRIKES, "CP")]
CALLS, PAIRS = QUOTES[::2], list(zip(QUOTES[::2], QUOTES[1::2], strict=True))


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def long_table(date_format="%Y-%m-%d"):
    return lines(
        "quote_date,expiration,strike,option_type,bid,ask,underlying_price",
        (
            f"{TODAY:{date_format}},{q.expiry:{date_format}},{q.strike},{q.side},{q.bid_ask},{SPOT}"
            for q in QUOTES
        ),
    )


def _old_symbol(quote):
    letter = chr(ord("A") + quote.expiry.month - 1 + 12 * (quote.side == "P"))
    return (
        f"{quote.expiry:%y %b} {quote.strike}.00 (SPXW{quote.expiry:%y%d}{letter}{quote.strike}-E)"
    )


_CARRY = {"rate": RATE, "dividend": DIVIDEND}
LAYOUTS = {
    "long": (long_table(), {}),
    "side by side": (
        lines(
            '\nAn Index,Last: 4000.00,Change: -1.5\n"Date: March 16, 2024, 8:47 PM EDT",Bid: 3999\n'
            "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV",
            (
                f"{c.expiry:%a %b %d %Y},{c.symbol()},0,{c.bid_ask},0,{c.strike}.00,"
                f"{p.symbol()},0,{p.bid_ask},0"
                for c, p in PAIRS
            ),
        ),
        {},
    ),
    "terms in the symbol": (
        lines(
            "SPX (AN INDEX),4000.00,+7.24,\nMar 15 2024 @ 14:03 ET,\n"
            "Calls,Bid,Ask,Vol,Puts,Bid,Ask,Vol,",
            (f"{_old_symbol(c)},{c.bid_ask},7,{_old_symbol(p)},{p.bid_ask},9," for c, p in PAIRS),
        ),
        {},
    ),
    "unlabelled sides, puts first": (
        lines(
            "Bid,Ask,Strike,DTE,Bid,Ask",
            (f"{p.bid_ask},{c.strike},{c.days},{c.bid_ask}" for c, p in PAIRS),
        ),
        {},
    ),
    "named sides": (
        lines(
            "Days,Strike,Call,PutPrice", (f"{c.days},{c.strike},{c.mid},{p.mid}" for c, p in PAIRS)
        ),
        {},
    ),
    "strikes times 1000": (
        lines(
            "date,exdate,cp_flag,strike_price,best_bid,best_offer,exercise_style",
            (
                f"{TODAY:%Y%m%d},{q.expiry:%Y%m%d},{q.side},{q.strike}000,{q.bid_ask},E"
                for q in QUOTES
            ),
        ),
        {},
    ),
    "calls only": (
        lines(
            ",contractSymbol,strike,lastPrice,bid,ask,impliedVolatility,ticker,spotPrice,timetoMaturity",
            (f"1,{q.symbol()},{q.strike},1,{q.bid_ask},3.1,^SPX,{SPOT},{q.days}" for q in CALLS),
        ),
        _CARRY,
    ),
    "semicolons": (
        lines("Strike,Bid,Ask,Expiry", (f"{q.strike},{q.bid_ask},{q.days}" for q in CALLS))
        .replace(",", ";")
        .replace(".", ","),
        {"expiry_unit": "days", "spot": SPOT, **_CARRY},
    ),
    "vols as bid and ask": (
        lines(
            ",Expiry,Texp,Strike,Bid,Ask,Fwd,CallMid",
            (
                f"0,{q.expiry:%Y%m%d},{q.days / 365},{q.strike},{vol(*q[:2]) - 0.01},"
                f"{vol(*q[:2]) + 0.01},{forward(q.days)},{q.mid}"
                for q in CALLS
            ),
        ),
        {"rate": RATE},
    ),
    "grid of tenors in percent": (
        lines(
            "Spot,4000\nRate,4%\nDividend yield,1.5%\n\nStrike,5W,91D,1Y",
            (f"{k}," + ",".join(f"{100 * vol(days, k):.4f}" for days in DAYS) for k in STRIKES),
        ),
        {},
    ),
    "grid of moneyness": (
        lines(
            "," + ",".join(f"{k / 40}%" for k in STRIKES).replace("100.0%", "ATM"),
            (f"{q.expiry}," + ",".join(str(vol(q.days, k)) for k in STRIKES) for q in CALLS[::7]),
        ),
        {"quote_date": TODAY, "spot": SPOT, "moneyness": "spot", **_CARRY},
    ),
}
