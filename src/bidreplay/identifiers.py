"""One spelling for each campaign and period, whatever wrote the log."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from unicodedata import normalize
from zoneinfo import ZoneInfo

from bidreplay.faults import CellError, FaultKind

_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE]\+(\d\d)")
_CLOCK = (
    r"(?:(?:[Tt_:-]|,? +)(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?([AaPp][Mm])?"
    r" ?((?:Z|z|UTC|GMT)?(?:[+-]\d\d(?::?\d\d)?)?|[A-Za-z]+/[\w/+-]+)(?: UTC|\[[\w/]+\])?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)" + _CLOCK)
_BY_NAME = re.compile(r"(?:[A-Za-z]{3}, )?(\w+[\s,./-]+\w+[\s,./-]+\d{2,4}?)" + _CLOCK)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T ](\d\d):?(\d\d):?(\d\d)")
_MONTH_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
EXACT_FLOATS = 2**53
# How exports spell an empty cell, in lower case. Only a database's spellings are never real text.
DATABASE_NULLS = ("", "null", "\\n")
NULL_WORDS = (*DATABASE_NULLS, "na", "n/a", "#n/a", "nan", "none", "<na>")


def identifier(value: object) -> str:
    """Return an identifier's one spelling. Raises CellError if it is empty or has lost digits.

    >>> [identifier(value) for value in (7, 7.0, " 7.0", "007", "1.10")]
    ['7', '7', '7', '007', '1.10']
    """
    if isinstance(value, int):
        return str(value)
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        value = text if text.isprintable() and "\ufffd" not in text else value.hex()
    if isinstance(value, float | Decimal):
        if value != value:
            raise CellError("is empty", FaultKind.EMPTY)
        if isinstance(value, float) and abs(value) >= EXACT_FLOATS:
            raise CellError(
                "is a float too large to be exact; store identifiers as text", FaultKind.WRONG_TYPE
            )
        return str(int(value)) if value == int(value) else repr(float(value))
    # Names that look the same are the same, however their spaces and accents were typed.
    text = "" if value is None else normalize("NFC", str(value)).replace("\xa0", " ").strip()
    if not text:
        raise CellError("is empty", FaultKind.EMPTY)
    if scientific := _SCIENTIFIC.fullmatch(text):
        if len(scientific[1]) < int(scientific[2]):
            raise CellError(
                "was rounded by a spreadsheet; export identifiers as text", FaultKind.AMBIGUOUS
            )
        return identifier(float(text.replace(",", ".")))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def campaign_name(value: object) -> str:
    """Return the identifier. A null word is refused, except "NA", which may be a region."""
    name = identifier(value)
    if name.lower() in NULL_WORDS and name != "NA":
        raise CellError("is empty", FaultKind.EMPTY)
    return name


def period_name(value: object, date_order: str | None = None, zone: str | None = None) -> str:
    """Return a period's name: an identifier, with dates spelled as YYYY-MM-DD.

    >>> [period_name(value) for value in (7.0, "2026/1/5", "5 Jan 2026", "13.01.2026")]
    ['7', '2026-01-05', '2026-01-05', '2026-01-13']
    """
    if not isinstance(value, date):
        text = identifier(normalize("NFKC", value) if isinstance(value, str) else value)
        # Such rows would otherwise pass for another period's, and be left out unseen.
        if text.lower() in NULL_WORDS or SPREADSHEET_ERROR.fullmatch(text):
            raise CellError("is empty", FaultKind.EMPTY)
        value = parse_moment(text, date_order)
        if value is None:
            return text
    if isinstance(value, datetime):
        if zone and value.tzinfo and value.astimezone(ZoneInfo(zone)).time() == time():
            value = value.astimezone(ZoneInfo(zone))
        moment = value.replace(tzinfo=None)
        return moment.date().isoformat() if moment.time() == time() else moment.isoformat(" ")
    return value.isoformat()


def parse_moment(text: str, date_order: str | None) -> datetime | None:
    """Return the time that `text` spells, in the zone that it names; None if it is no date.

    >>> str(parse_moment("4/Jan/2026:1:05:00 PM +0100", None))
    '2026-01-04 13:05:00+01:00'
    """
    text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = map(int, match.groups()[:3])
    elif match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups()[:3])
        if date_order is None and first != second and max(first, second) <= 12:
            raise CellError(
                'could be day or month first; set log.date_order to "dmy" or "mdy"',
                FaultKind.AMBIGUOUS,
            )
        day_first = first > 12 if date_order is None else date_order == "dmy"
        day, month = (first, second) if day_first else (second, first)
        year += 2000 if year < 100 else 0
    elif (match := _BY_NAME.fullmatch(text)) and (named := _parse_named_month(match[1])):
        year, month, day = named.year, named.month, named.day
    else:
        return None
    clock, half, zone = match.groups()[-3:]
    hours, minute, seconds = [*(clock or "0:0").replace(",", ".").split(":"), "0"][:3]
    hour = int(hours)
    if half:
        hour = hour % 12 + (12 if half.lower() == "pm" else 0)
    try:
        second, microsecond = divmod(int(Decimal(seconds) * 10**6), 10**6)
        return datetime(year, month, day, hour, int(minute), second, microsecond, _zone(zone))
    except (ValueError, KeyError):
        raise CellError("is not a date in the calendar") from None


def _zone(text: str | None) -> tzinfo | None:
    if not text or "/" in text:
        return ZoneInfo(text) if text else None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if "-" in text else offset)


def _parse_named_month(text: str) -> datetime | None:
    words = " ".join(re.split(r"[\s,./-]+", text))
    if words.count(" ") == 2:
        for layout in _MONTH_NAMED:
            try:
                return datetime.strptime(words, layout)
            except ValueError:
                continue
    return None


def day_spellings(period: str) -> set[str]:
    """Return the ways to spell a period, which are two if it is a date.

    >>> day_spellings("20260105") == day_spellings("2026-01-05") == {"20260105", "2026-01-05"}
    True
    """
    if match := re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)", period):
        with suppress(ValueError):
            return {period, date(*map(int, match.groups())).isoformat(), "".join(match.groups())}
    return {period}


def as_day(period: str) -> date | None:
    spelled = min(day_spellings(period))  # a hyphen sorts before a digit
    return date.fromisoformat(spelled) if len(day_spellings(period)) > 1 else None


def wanted_spelling(period: str, wanted: Collection[str] | None) -> str:
    """Return the period as the config spells it."""
    if wanted is None or period in wanted:
        return period
    day, _, time_of_day = period.partition(" ")
    for spelling in day_spellings(day).intersection(wanted):
        if not time_of_day:
            return spelling
        if len(day_spellings(day)) > 1:
            raise CellError(
                "has a time of day; read it as log.columns.time, or set log.time_zone if it is "
                "midnight somewhere",
                FaultKind.WRONG_TYPE,
            )
    return period


def natural_key(name: str) -> list[str | int]:
    """Return a sort key that compares the digits in a name as numbers.

    >>> sorted(["10", "9", "day10", "day9"], key=natural_key)
    ['9', '10', 'day9', 'day10']
    """
    parts = re.split(r"([0-9]+)", name)
    return [*(int(part) if index % 2 else part for index, part in enumerate(parts)), -1, name]


def oldest_first(periods: Iterable[str]) -> list[str]:
    """Sort periods that are numbers or dates. Words have no order, so they stay as listed."""
    periods = list(periods)
    dated = all(re.search(r"\d", period) for period in periods)
    return sorted(periods, key=natural_key) if dated else periods


def split_words(name: str) -> list[str]:
    """Return a name's words in lower case, whether it is in camel case or has separators."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
