"""An exchange's trading days, and the rules that move a date onto one."""

import datetime

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice

ROLLS = "following", "modified-following", "preceding"
_DAY = datetime.timedelta(1)


class Calendar:
    """The calendar that the `holidays` library has under `name`, such as XNYS or NYSE."""

    def __init__(self, name: str, roll: str = ROLLS[0]) -> None:
        import holidays  # Slow to import, and most books name no calendar.

        self.name, self.roll = name.upper(), roll
        require_choice("calendar", self.name, sorted(holidays.list_supported_financial()))
        require_choice("roll", roll, ROLLS)
        self._holidays = holidays.financial_holidays(self.name)

    def is_open(self, date: datetime.date) -> bool:
        first, last = self._holidays.start_year, self._holidays.end_year
        if not first <= date.year <= last:
            raise InputError(f"{self.name}'s holidays are known from {first} to {last}: got {date}")
        return self._holidays.is_working_day(date)

    def following(self, date: datetime.date) -> datetime.date:
        return date if self.is_open(date) else self.following(date + _DAY)

    def preceding(self, date: datetime.date) -> datetime.date:
        return date if self.is_open(date) else self.preceding(date - _DAY)

    def rolled(self, date: datetime.date) -> datetime.date:
        later = self.following(date)
        leaves_month = self.roll == "modified-following" and later.month != date.month
        return self.preceding(date) if self.roll == "preceding" or leaves_month else later
