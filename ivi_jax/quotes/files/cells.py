"""What a spreadsheet's cell may show besides a number or text."""

import re

# Excel's errors in any language (#REF!, #NAME?, #BEZUG!), and LibreOffice's numbered ones.
_ERROR = re.compile(r"#[^\sa-z#]{2,15}[!?]|#GETTING_DATA|Err:\d{3}")
# Bloomberg adds a reason, as in "#N/A Field Not Applicable".
_NOT_AVAILABLE = re.compile(r"#(N/[AD]|NV|N/B|\u041d/\u0414)( .*)?", re.IGNORECASE)


class Percent(float):
    """A number that is formatted as a percentage. It is 20 where the cell shows 20%, as in text."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"{self:.15g}%"


class Money(float):
    """A number that is formatted with a currency."""

    __slots__ = ("currency",)
    currency: str

    def __new__(cls, amount: float, currency: str) -> "Money":
        cell = super().__new__(cls, amount)
        cell.currency = currency
        return cell


class ErrorCell(str):
    """#REF!, #N/A and the like. It equals "", so a table keeps its layout; `text` names it."""

    text: str

    def __new__(cls, text: str) -> "ErrorCell":
        cell = super().__new__(cls)
        cell.text = text
        return cell

    def __repr__(self) -> str:
        return self.text if self is UNCALCULATED else repr(self.text)

    @property
    def is_not_available(self) -> bool:
        """Whether it is #N/A, which vendors write for a missing value, and not a broken formula."""
        return bool(_NOT_AVAILABLE.fullmatch(self.text))


UNCALCULATED = ErrorCell("a formula with no stored value")


def error_in(text: str) -> ErrorCell | None:
    """The error that `text` names, as an export to CSV writes it, or None."""
    return ErrorCell(text) if _ERROR.fullmatch(text) or _NOT_AVAILABLE.fullmatch(text) else None


def is_blank(cell: object) -> bool:
    return cell == "" and not isinstance(cell, ErrorCell)
