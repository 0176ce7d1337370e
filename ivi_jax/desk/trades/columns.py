"""What each column of a file of trades holds, and which columns are safe to leave out."""

import difflib
import re
from collections.abc import Collection

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.desk.trades.cells import text_of, word_of
from ivi_jax.desk.trades.market import underlyings_in
from ivi_jax.desk.trades.sizes import SIZES, sign_of
from ivi_jax.desk.trades.terms import TERMS
from ivi_jax.quotes.files.cells import ErrorCell
from ivi_jax.quotes.files.sheets import Cell, Row, cells_at
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.currencies import CODES
from ivi_jax.quotes.words.numbers import is_number, parse_number
from ivi_jax.quotes.words.vocabulary import SIDES, words_of

_KNOWN = "name", "product", *SIZES, "multiplier", "side", "underlying", "currency", *TERMS
_ALIASES = {
    **dict.fromkeys(("trade", "trade_id", "id"), "name"),
    "qty": "quantity",
    **dict.fromkeys(("expiry", "expiration", "expiry_date", "maturity_date"), "maturity"),
    "expiration_date": "maturity",
    "strike_price": "strike",
    "realized": "realised",
    "annualized": "annualised",
    "ccy": "currency",
}
# Headings by their letters alone, so that C/P is CP.
_BY_LETTERS = {
    "type": re.compile("c(all)?(or)?p(ut)?(flag)?|p(ut)?(or)?c(all)?|optiontype|right"),
    "notional": re.compile(f"(notional|nominal|principal)(amount|amt)?({CODES.lower()})?"),
    "multiplier": re.compile("(contract)?mult(iplier)?|contractsize|pointvalue"),
}
_SIDE = re.compile(
    r"(our|my|trade|position)?(side|buy(or)?sell|sellbuy|boughtsold|bs|long(or)?short|shortlong|ls)"
    r"(flag|ind|indicator)?"
)
# These give the side only if their cells say buy or sell: a touch's direction is up or down.
_PERHAPS_SIDE = re.compile(r"(trade)?(direction|dir)|trade|action|position|way|transaction(type)?")
_UNDERLYING = re.compile(
    r"(underlying|underlier|underlyer|undl|und|ul)(name|ticker|symbol|asset)?s?"
)
_TICKERS = "ticker", "symbol", "asset", "stock", "ric"  # They may name the contract instead.
_REMARKS = (
    *("note", "notes", "comment", "comments", "remarks"),
    *("description", "book", "desk", "counterparty"),
)

# Words of a heading that speak of what a trade pays, and how to say that in the known columns.
_MAY_CHANGE_A_PRICE = {
    r"side|buy|sell|bought|sold|long|short|direction|sign|pay(er)?|rec(eiver?)?|way": (
        "the side. Write your own, as buy or sell, under the heading side"
    ),
    r"underl\w*|ticker|symbol|assets?|stock|index|basket|isin|ric|pair|weights?|spot|reference": (
        "the underlying. Name it under the heading underlying, and give levels in its units"
    ),
    r"currency|ccy|curr?|crncy|fx|quanto|compo": (
        "the currency. Head it currency if the trades pay in the spot's; others cannot be priced"
    ),
    r"notional|nominal|principal|face|amount|amt|position|qty|quantity|units?|shares": (
        "the size. Head it quantity if it is a count, or notional if it is money"
    ),
    r"mult\w*|size|lots?|contracts|factor|ratio|scale|leverage|gearing|participation|point": (
        "a multiplier. Head it multiplier if it multiplies the quantity"
    ),
    r"exercise|style|american|european|bermudan|payoff|payout|structure|instrument": (
        "the kind of contract. Make the product say that, as european or american, and delete "
        "this column"
    ),
    r"status|state|active|live|cancell?ed|closed|exercised|expired|terminated|unwound": (
        "whether a trade is live. Delete the rows that are not, and then this column"
    ),
}
_OTHER_TERMS = re.compile(
    r"cap|floor|ki|ko|knock\w*|autocall\w*|level|freq\w*|obs\w*|schedule|tenor|exp\w*|call|put|cp"
    r"|averaging|cpn|effective|initial|settle\w*|delivery"
)


def meaning_of(heading: Cell) -> str:
    name, letters = _spelling(heading), "".join(words_of(text_of(heading)))
    if _SIDE.fullmatch(letters):
        return "side"
    if (_UNDERLYING.fullmatch(letters) or name in _TICKERS) and not re.search(r"\d", name):
        return "underlying"
    if re.search(r"[\d%]", name):  # It gives a scale, as "Notional ('000)" does.
        return name
    spelt = (meaning for meaning, pattern in _BY_LETTERS.items() if pattern.fullmatch(letters))
    return next(spelt, _ALIASES.get(name, name))


def column_meanings(
    header: Row, rows: list[Row], ignored: Collection[str], reading: Reading
) -> list[str | None]:
    """The meaning of each column: "" if it has no heading, and None if it is ignored."""
    columns = [[x for x in cells_at(rows, i) if x != ""] for i in range(len(header))]
    meanings = list(map(_meaning, header, columns))
    left_out = _left_out(header, meanings, ignored)
    names = [None if i in left_out else name for i, name in enumerate(meanings)]
    for index in sorted(left_out):
        heading, name, cells = text_of(header[index]), meanings[index], columns[index]
        if name in _REMARKS or name in names or not cells:
            continue
        if name == "side" and _loses_sales(rows, index, names):
            reading.note(f"{heading!r} is read despite --ignore, or its sales would be purchases")
            names[index] = name
        elif name == "underlying" and len(underlyings_in(cells)) > 1:
            if _spelling(heading) not in _TICKERS:
                names[index] = name  # Keep it, so that the error lists the underlyings.
            else:
                warn(f"{heading!r} is ignored, and varies: all trades are priced on the one spot")
        elif name == "currency" and len(set(cells)) > 1:
            warn(f"{heading!r} is ignored, and varies: all trades are taken to pay in one currency")
        elif name in (*TERMS, "notional", "multiplier") or (
            name not in _KNOWN and _danger(heading, cells)
        ):
            warn(
                f"{heading!r} is ignored, but may change what a trade pays: check that it does not"
            )
    _keep_one_of_each(header, columns, names)
    unknown = [i for i, name in enumerate(names) if name and name not in _KNOWN]
    if unknown:
        raise InputError(_advice([(header[i], columns[i]) for i in unknown]))
    return names


def _spelling(heading: Cell) -> str:
    return word_of(heading).replace("-", "_")


def _meaning(heading: Cell, cells: list[Cell]) -> str:
    name, letters = meaning_of(heading), "".join(words_of(text_of(heading)))
    if name == "side" and cells and all(word_of(cell) in SIDES for cell in cells):
        return "type"
    has_sides = any(sign_of(cell) and not is_number(cell) for cell in cells)
    if name == "name":  # A trade may well be named B.
        has_sides = _are_sides(cells) and all(len(text_of(cell)) > 1 for cell in cells)
    return "side" if has_sides and _PERHAPS_SIDE.fullmatch(letters) else name


def _are_sides(cells: list[Cell]) -> bool:
    return bool(cells) and all(sign_of(cell) and not is_number(cell) for cell in cells)


def _left_out(header: Row, meanings: list[str], ignored: Collection[str]) -> set[int]:
    """The columns of remarks, and those that --ignore names: by heading, or else by meaning."""
    left_out = {i for i, name in enumerate(meanings) if name in _REMARKS}
    for word in ignored:
        headed = {i for i, x in enumerate(header) if _spelling(x) == _spelling(word)}
        left_out |= headed or {i for i, name in enumerate(meanings) if name == meaning_of(word)}
    return left_out


def _loses_sales(rows: list[Row], side: int, names: list[str | None]) -> bool:
    """Whether ignoring the side would turn sales into purchases.

    It would not if the quantities carry the signs, from either party's point of view.
    """
    if not (sizes := [names.index(name) for name in SIZES if name in names]):
        return False
    quantity = sizes[0]
    trades = {
        (sign_of(row[side]), size < 0)
        for row in rows
        if len(row) > max(side, quantity)
        and (size := parse_number(row[quantity], ".") or parse_number(row[quantity], ","))
    }
    is_mirrored = (1, True) in trades and not trades & {(1, False), (-1, True)}
    return (-1, False) in trades and not is_mirrored


def _keep_one_of_each(header: Row, columns: list[list[Cell]], names: list[str | None]) -> None:
    for name in dict.fromkeys(name for name in names if name in _KNOWN):
        places = [i for i, other in enumerate(names) if other == name]
        headings = [text_of(header[i]) for i in places]
        if name == "name":  # An id beside a name.
            places.sort(key=lambda i: _spelling(header[i]) != "name")
        elif name == "underlying":  # A ticker beside a name: the one that varies most decides.
            places.sort(key=lambda i: -len(underlyings_in(columns[i])))
        elif len(places) > 1:
            can_name_one = len(set(map(_spelling, headings))) == len(headings)
            cure = "give --ignore and the heading of" if can_name_one else "delete"
            raise InputError(
                f"two columns hold the {name}, {headings[0]!r} and {headings[1]!r}. If one of "
                f"them says it all for every trade, {cure} the other"
            )
        for index in places[1:]:
            names[index] = None


def _danger(heading: str, cells: list[Cell]) -> str | None:
    """What an unknown column may say about its trades' prices, and how to say it instead."""
    words = words_of(heading)
    if _are_sides(cells):
        words = ["side"]
    elif {word_of(cell) for cell in cells} & {"american", "european", "bermudan"}:
        words = ["style"]
    elif words[-1:] in (["id"], ["by"]):  # As in "Position ID".
        return None
    for pattern, advice in _MAY_CHANGE_A_PRICE.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return advice
    spellings = [_spelling(heading), *(_ALIASES.get(word, word) for word in words)]
    close = [x for word in spellings for x in difflib.get_close_matches(word, _KNOWN[1:], 1, 0.8)]
    close = [name for name in close if name != "dates" or "date" not in words]
    if close or any(map(_OTHER_TERMS.fullmatch, words)):
        named = f" (did you mean {close[0]!r}?)" if close else ""
        return (
            f"a term of the trade. Give it that term's heading{named}: {', '.join(TERMS)}. A "
            "trade with a term that is none of these cannot be priced"
        )
    return None


def _advice(unknown: list[tuple[Cell, list[Cell]]]) -> str:
    """The error for unknown columns. It offers --ignore only for those that seem not to matter."""
    sentences, others = [], []
    for heading, cells in unknown:
        if isinstance(heading, ErrorCell):
            sentences.append(f"a heading is {heading!r}: mend it")
        elif cells and (danger := _danger(text_of(heading), cells)):
            sentences.append(f"the unknown column {text_of(heading)!r} may give {danger}")
        else:
            others.append(repr(text_of(heading)))
    if sentences:
        sentences[-1] += ". A column that says nothing of what is paid may be deleted"
    if others:
        sentences.append(
            f"unknown columns: {', '.join(others)}. If they only label the trades, and say nothing "
            f"of what is paid, give --ignore {' '.join(others)}. The known ones are "
            f"{', '.join(_KNOWN)}"
        )
    return "; and ".join(sentences)
