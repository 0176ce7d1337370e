"""What column headers mean."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

# Headers are compared in lower case, without accents, digits, punctuation or bracketed remarks.
# Where several columns have one meaning, the earliest spelling here wins.
MEANINGS = {
    "strike": "strike strikes strikeprice strikepr exerciseprice implstrike impliedstrike "
    "strikepx strkpx k basispreis prixdexercice",
    "moneyness": "moneyness relativestrike sk fk",
    "spot_moneyness": "spotmoneyness moneynessspot ks strikespot",
    "forward_moneyness": "forwardmoneyness fwdmoneyness moneynessforward kf strikeforward",
    "log_moneyness": "logmoneyness logstrike lnkf logkf lnks logks",
    "expiry": "expiry expiration expirydate expirationdate expiredate exdate expdate maturitydate "
    "expirydt expiries expirations expires exp maturity maturities tenor tenors term echeance "
    "maturite verfall verfallstag expirationtimestamp expirytimestamp expirytime expireunix "
    "expirdate exptime deliverydate lasttrddt matdt",
    "time": "timetomaturity timetoexpiry timetoexpiration ttm tte tau t",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays",
    "years": "years texp yearstoexpiry yearstomaturity maturityyears expiryyears yearfraction",
    "quote_date": "quotedate valuationdate valodate pricingdate asof asofdate datadate tradedate "
    "quotedatetime snapshotdate actdate businessdate bizdt",
    "stamp": "quotetime quotetimestamp quotereadtime quoteunixtime quotetimeinlong snapshottime "
    "timestamp datetime creationtimestamp lastupdated updated ts",
    "date": "date datum",
    "type": "type optiontype cpflag cp callput putcall right optionright iscall flag optiontyp "
    "contracttype kind side",
    "symbol": "contractsymbol optionsymbol symbol contractname contract option ticker instrument "
    "instrumentname instid",
    "name": "underlyingsymbol underlyingticker underlyingname pair currencypair ccypair sym",
    "root": "root optionroot rootsymbol tradingclass",
    "settlement": "settlement settlementtime settlementtype amsettlement ampm",
    "exercise": "exercisestyle exercise style exercisetype optionstyle",
    "bid": "bid bestbid bidprice bestbidprice buyprice pxbid bidpx geld",
    "ask": "ask offer bestoffer bestask askprice bestaskprice sellprice offerprice pxask askpx "
    "brief",
    "mid": "mid midprice midpoint mark markprice markpx price optionprice premium marketprice "
    "value",
    "last": "settle settlementprice close last lastprice lastsale lasttradeprice pxlast ltp "
    "settleprice settlepx priorsettle",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol bidimpliedvolatility bidvolatility ivb",
    "ask_vol": "askvol askiv ivask volask askimpliedvol askimpliedvolatility askvolatility iva",
    "vol": "impliedvol impliedvolatility iv midvol midiv ivmid markiv ivm markvol implvolatility "
    "implvol impvol ivol blackvol marketvol volatility volatilite sigma vol",
    "forward": "forward fwd forwardprice fwdprice fwdpx impliedforward impfwd implfwd impliedfwd "
    "implforward ifwd atmforward outright futureprice futuresprice futures future f",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose stockprice indexlevel "
    "activeunderlyingprice underlyingvalue underlyingassetprice underlyinglastprice stkpx "
    "underlyingcurrentprice regularmarketprice indexprice underlyingmark spotrate underlying s",
    "spot_bid": "underlyingbid",
    "spot_ask": "underlyingask",
    "rate": "rate zerorate interestrate riskfreerate riskfree rfrate rfr rf riskfreeinterestrate "
    "risklessrate domesticrate irate r",
    "dividend": "dividendyield divyield impliedyield implyld impliedyld implieddividendyield "
    "dividendrate divrate divyld foreignrate dividend div q",
    "discount": "discountfactor discount df",
    "delta": "delta",
    "weight": "weight weights",
}
PRICES = ("bid", "ask", "mid", "last")
QUOTES = (*PRICES, "bid_vol", "ask_vol", "vol")
MONEYNESS = ("spot_moneyness", "forward_moneyness", "log_moneyness", "moneyness")
LEVELS = ("strike", *MONEYNESS)
EXPIRIES = ("expiry", "time", "days", "years", "date")
# The columns that tell one option from another.
OPTION_TERMS = (*EXPIRIES, *LEVELS, "level", "delta", "type", "half", "symbol")
SIDES = {"call": "call", "calls": "call", "c": "call", "put": "put", "puts": "put", "p": "put"}
SIDES |= {"ce": "call", "pe": "put"}

_RANKS = {
    word: (meaning, rank)
    for meaning, words in MEANINGS.items()
    for rank, word in enumerate(words.split())
}


class Header(NamedTuple):
    meaning: str
    rank: int = 0
    side: str | None = None


def words_of(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", plain).lower())


def classify(cell: object, overrides: Mapping[str, str]) -> Header | None:
    if not isinstance(cell, str) or len(cell) > 80:
        return None
    for header, meaning in overrides.items():
        if folded(header) == cell.casefold():
            return None if meaning == "ignore" else Header(meaning, -1)
    if re.search(r":\s*\d", cell):  # A label with its value, in a title.
        return None
    bare = re.sub(r"(?<=.)(\(.*\)|\[.*\])", "", cell)
    for words in (words_of(cell), words_of(bare)):
        words = [word for word in words if word not in ("pct", "percent", "in", "eod", "x", "y")]
        if "".join(words) in _RANKS:
            return Header(*_RANKS["".join(words)])
        if len(words) == 1 and len(words[0]) > 1 and words[0] in SIDES:
            return Header("mid", 99, SIDES[words[0]])  # Or symbols: the cells tell.
        for side, rest in ((words[:1], words[1:]), (words[-1:], words[:-1])):
            if side and side[0] in SIDES and "".join(rest) in _RANKS:
                return Header(*_RANKS["".join(rest)], SIDES[side[0]])
        for prefix, side_name in SIDES.items():  # As in "callbid".
            meaning, rank = _RANKS.get("".join(words).removeprefix(prefix), ("", 0))
            if meaning in QUOTES:
                return Header(meaning, rank, side_name)
    return Header("spot", 99) if words[-1:] == ["spot"] else None


def meaning_in(cell: object) -> str:
    """What a header means with no hints, or "" if nothing."""
    return header.meaning if (header := classify(cell, {})) else ""


def side_named(cell: object) -> str | None:
    """The side, if the cell says that and nothing else."""
    words = [word for word in words_of(str(cell)) if word not in ("option", "options")]
    return SIDES.get(words[0]) if len(words) == 1 and len(words[0]) > 1 else None


def delta_label(cell: object) -> tuple[float, str] | None:
    """The size and the side in 25P, 10D Call or P25."""
    text = cell.lower() if isinstance(cell, str) and len(cell) < 20 else ""
    size, side = r"(?P<size>\d\d?(\.\d)?)[ _]?(d|delta|\u03b4)?", r"(?P<side>c|p|call|put)"
    match = re.fullmatch(f"{size}[ _]?{side}", text) or re.fullmatch(f"{side}[ _]?{size}", text)
    return (float(match["size"]), match["side"]) if match else None


def folded(header: object) -> str:
    """A header that a user has named, as it is compared with the file's."""
    return str(header).strip().casefold()


def is_ignored(cell: object, overrides: Mapping[str, str]) -> bool:
    text = f"{cell:g}" if isinstance(cell, float) else str(cell).casefold()
    return any(x == "ignore" and folded(name) == text for name, x in overrides.items())


def says_percent(header: str) -> bool:
    return "%" in header or bool({"pct", "percent"} & set(words_of(header)))
