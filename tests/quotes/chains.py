"""A small synthetic option chain, written in the layouts that vendors use."""

import datetime
import itertools
import json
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


def _contract(quote):
    bid, ask = map(float, quote.bid_ask.split(","))
    return {"bid": bid, "ask": ask, "greeks": {"delta": 0.5, "mid_iv": vol(*quote[:2])}}


def _by_expiry_and_strike(side):
    return {
        f"{TODAY + datetime.timedelta(days)}:{days}": {
            f"{strike}.0": [_contract(Quote(days, strike, side))] for strike in STRIKES
        }
        for days in DAYS
    }


def _unix(date):
    return int(datetime.datetime(*date.timetuple()[:3], 8, tzinfo=datetime.UTC).timestamp())


RECORDS = [
    {
        "date": str(TODAY),
        "expiry": str(q.expiry),
        "strike": q.strike,
        "type": q.side,
        **_contract(q),
    }
    for q in QUOTES
]
_DOCUMENTS = {
    "records": {"result": RECORDS},
    "by expiry and strike": {
        "quoteDate": str(TODAY),
        "volatility": 29.0,
        "underlying": {"bid": SPOT - 1, "ask": SPOT + 1},
        "callExpDateMap": _by_expiry_and_strike("C"),
        "putExpDateMap": _by_expiry_and_strike("P"),
    },
    "by side": {
        "timestamp": f"{TODAY:%d-%b-%Y} 15:30:00",
        "data": [
            {
                "strikePrice": c.strike,
                "expiryDate": f"{c.expiry:%d-%b-%Y}",
                "CE": _contract(c),
                "PE": _contract(p),
            }
            for c, p in PAIRS
        ],
    },
    "by column": {name: [each[name] for each in RECORDS] for name in list(RECORDS[0])[:-1]},
}
LAYOUTS = {
    **{f"JSON {name}": (json.dumps(x, indent=1), {}) for name, x in _DOCUMENTS.items()},
    "JSON lines": ("\n".join(map(json.dumps, RECORDS)), {}),
    "in coin": (
        lines(
            "instrument_name,timestamp,mark_price,underlying_price,interest_rate",
            (
                f"BTC-{q.expiry.day}{q.expiry:%b%y}-{q.strike}-{q.side},{_unix(TODAY)}123,"
                f"{q.mid / forward(q.days) * np.exp(RATE * q.days / 365)},{forward(q.days)},{RATE}"
                for q in QUOTES
            ),
        ),
        {},
    ),
    "blocks with counted days": (
        "Strike,Ticker,Bid,Ask,Strike,Ticker,Bid,Ask\n"
        + "".join(
            lines(
                f"{TODAY + datetime.timedelta(days):%d-%b-%y} ({days}d); R 4.00; IFwd "
                f"{forward(days)}",
                (
                    f"{c.strike},XY {c.expiry.month}/{c.expiry:%y} C{c.strike},{c.bid_ask},"
                    f"{p.strike},XY {c.expiry.month}/{c.expiry:%y} P{p.strike},{p.bid_ask}"
                    for c, p in zip(
                        CALLS[i * 7 : i * 7 + 7], QUOTES[1::2][i * 7 : i * 7 + 7][::-1], strict=True
                    )
                ),
            )
            for i, days in enumerate(DAYS)
        ),
        {},
    ),
    "expiries written once": (
        lines(
            "Expiry,Strike,Call Settlement,Put Settlement",
            (
                f"{_unix(c.expiry) if c.strike == STRIKES[0] else ''},{c.strike},{c.mid},{p.mid}"
                for c, p in PAIRS
            ),
        ),
        {"quote_date": TODAY},
    ),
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

FX_STRATEGIES = """Tenor,ATM,,25D RR,,25D BF,,10D RR,,10D BF,
,Bid,Ask,Bid,Ask,Bid,Ask,Bid,Ask,Bid,Ask
3M,9.9,10.1,-1.1,-0.9,0.2,0.4,-2.1,-1.9,0.9,1.1
2Y,11.9,12.1,-2.1,-1.9,0.4,0.6,-4.1,-3.9,1.4,1.6
"""
FX_GRID = """Tenor,10P,25P,ATM,25C,10C
3M,12,10.8,10,9.8,10
2Y,15.5,13.5,12,11.5,11.5
"""


def assert_is_the_chain(surface, count=21):
    days = np.round(365 * surface.maturity, 9)
    assert len(surface) == count
    assert set(days) == set(DAYS)
    assert set(np.round(surface.strike, 6)) == set(STRIKES)
    truth = list(map(vol, days, surface.strike))
    np.testing.assert_allclose(surface.implied_vol, truth, atol=1e-7)
    np.testing.assert_allclose(surface.forward, forward(days), 1e-8)
    np.testing.assert_allclose(surface.discount, np.exp(-RATE * days / 365), 1e-8)
