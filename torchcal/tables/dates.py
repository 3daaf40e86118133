"""Dates and times in a column, read by the one form that fits all of it."""

import re
from datetime import UTC, datetime

from torchcal.errors import InputError
from torchcal.tables.raw import RawTable
from torchcal.wording import quote

_DAYS = ("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%Y-%m", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_NAMED = ("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y")
_FORMS = (*_DAYS, *_NAMED, *(form.replace("%b", "%B") for form in _NAMED))
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?!\d)")
_ADVICE = "Write dates as 2024-01-31, or 2024-01-31T13:45."


def is_date(text: str) -> bool:
    return any(_parse(text, form) for form in _FORMS)


def read_dates(table: RawTable, name: str) -> list[datetime]:
    """A column with a date in every row. Times with a zone become UTC."""
    texts = table.texts(name)
    readings: dict[str, list[datetime]] = {form: [] for form in _FORMS}
    for position, text in enumerate(texts):
        parsed = {form: date for form in readings if (date := _parse(text, form))}
        if not parsed:
            problem = (
                "is in another form than the dates above it" if is_date(text) else "is no number, and no full date"
            )
            raise InputError(f"{table.where(position, name)}: {quote(text)} {problem}.\n{_ADVICE}")
        readings = {form: readings[form] for form in parsed}
        for form, date in parsed.items():
            readings[form].append(date)
    dates, *others = readings.values()
    for position, date in enumerate(dates):
        if rival := next((other[position] for other in others if other[position] != date), None):
            raise InputError(
                f"{table.where(position, name)}: {quote(texts[position])} is ambiguous: it may be {date:%Y-%m-%d} or "
                f"{rival:%Y-%m-%d}.\n{_ADVICE}"
            )
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise InputError(
                f"{table.where(position, name)}: some times have a zone and some have none.\nGive all of them one."
            )
    return [date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date for date in dates]


def _parse(text: str, form: str) -> datetime | None:
    """A date as ISO 8601 writes it is the same under every form."""
    if _ISO.match(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    for time in _TIMES[1:] if ":" in text else _TIMES[:1]:
        try:
            return datetime.strptime(text, form + time)
        except ValueError:
            continue
    return None
