"""Read and print moments in time. One without an offset is in the controller's time zone."""

import re
from datetime import date, datetime, time, timedelta

_EXAMPLE = "2027-01-31 18:00, or 2027-01-31T17:00Z with its offset"
_END_OF_DAY = r"24:00(?::00)?(?![\d:.,])"


def parse(typed: object) -> datetime:
    """Parse a date and time in ISO 8601. Raises ValueError with what is wrong."""
    if isinstance(typed, datetime):
        return _in_zone(typed)
    text = re.sub(r" ?(?:UTC|z)$", "Z", str(typed).strip(), flags=re.IGNORECASE)
    text = re.sub(r"(?<=\d[Tt ])(?=\d:)", "0", text)  # 9:00 is 09:00
    text, is_midnight = re.subn(rf"(?<=\d[Tt ]){_END_OF_DAY}", "00:00", text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"should be a date and time such as {_EXAMPLE}") from None
    if not re.search(r"\d[Tt ]\d", text):
        raise ValueError(f"needs a time of day, as in {_EXAMPLE}")
    return _in_zone(moment, days_later=is_midnight)


def parse_next(typed: str, now: datetime) -> datetime:
    """Like `parse`, but a time of day alone, such as 18:00, means the next one after `now`."""
    if not re.match(r"\d\d?:", text := typed.strip()):
        return parse(text)
    text = re.sub(f"^{_END_OF_DAY}", "00:00", text)
    try:
        clock = time.fromisoformat(text if text[2:3] == ":" else f"0{text}")
    except ValueError:
        raise ValueError(f"should be a time such as 18:00, or {_EXAMPLE}") from None
    local = now.astimezone(clock.tzinfo)
    day: date = local.date() + timedelta(days=clock.replace(tzinfo=None) <= local.time())
    return _in_zone(datetime.combine(day, clock))


def show(moment: datetime) -> str:
    return moment.astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")


def show_span(seconds: float) -> str:
    """Format a duration in its two largest units, as in 1h 59m."""
    minutes, rest = divmod(max(0, round(seconds)), 60)
    parts = [(minutes // 1440, "d"), (minutes // 60 % 24, "h"), (minutes % 60, "m"), (rest, "s")]
    while len(parts) > 1 and not parts[0][0]:
        del parts[0]
    return " ".join(f"{number}{unit}" for number, unit in parts[:2])


def _in_zone(moment: datetime, days_later: int = 0) -> datetime:
    if not 1970 < moment.year < 9000:
        raise ValueError(f"is in the year {moment.year}, which cannot be meant")
    moment += timedelta(days=days_later)
    if moment.tzinfo:
        return moment
    first, second = (moment.replace(fold=fold).astimezone() for fold in (0, 1))
    if first != second:
        how = "repeats" if first.replace(tzinfo=None) == moment else "skips"
        raise ValueError(
            f"is a time that a clock change {how}. Give its offset: {first.isoformat()}"
        )
    return first
