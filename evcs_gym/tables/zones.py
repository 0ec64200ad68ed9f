"""Time zones: by name, and as a file states them in its headings and remarks."""

import datetime
import re
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from evcs_gym.errors import InputError, suggest
from evcs_gym.tables.reader import TextTable, words

REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada)/[A-Za-z_]+(?:[-/][A-Za-z_]+)*"
_UTC = r"(?:UTC|GMT)(?: ?[-+−] ?\d{1,2}(?::?\d\d)?(?![\d/.-]))?"
# In a heading these name a region's clock, summer time included. CST and IST are left out, as they name several.
_CLOCKS = {
    "cet|cest|mez|mesz": "Europe/Paris",
    "eet|eest": "Europe/Helsinki",
    "est|edt|ept|eastern time": "America/New_York",
    "cdt|cpt|central time": "America/Chicago",
    "mst|mdt|mountain time": "America/Denver",
    "pst|pdt|pacific time": "America/Los_Angeles",
    "aest": "Australia/Brisbane",
}
_ZONE = rf"({REGION}|{_UTC}|{'|'.join(_CLOCKS)})(?![a-z])"
_OF_ALL_TIMES = r"time ?_?zone|\btz|zeitzone|\b(?:times|timestamps?|dates|hours|zeiten)\b(?: [a-z]+){0,3}?|\btime in"


_zone_names = cache(available_timezones)  # each call would open some hundreds of files


def zone_named(name: str) -> ZoneInfo:
    """Return the zone with an IANA name such as Europe/Oslo, or raise InputError."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}; {suggest(name, sorted(_zone_names()))}") from None


def local_zone(table: TextTable) -> ZoneInfo | None:
    """Return the zone that the user gives, or else the one region that the headings and remarks name."""
    if table.hints.timezone:
        return zone_named(table.hints.timezone)
    regions = {name for name in re.findall(REGION, " ".join(table.headers + table.remarks)) if name in _zone_names()}
    return ZoneInfo(regions.pop()) if len(regions) == 1 else None


def stated_zone(table: TextTable, *headers: str) -> datetime.tzinfo | None:
    """Return the zone in which the file says that a time is written. A time may take up two columns."""
    heading = " ".join(headers)
    bracketed = re.search(rf"[(\[][^)\]]*?(?<![a-z]){_ZONE}", heading, re.IGNORECASE)
    if stated := bracketed or re.search(rf"({REGION}|{_UTC})(?![a-z])", heading):
        return _zone(table, stated[1])
    if re.search(r"\b(utc|gmt)|(utc|gmt)\b|\bzulu\b", words(heading)):
        return datetime.UTC
    remarks = "\n".join(table.remarks)
    subjects = [rf"(?<![\w]){re.escape(header)}" for header in headers if header]
    if "local" not in words(heading):
        subjects.append(_OF_ALL_TIMES)
    for subject in subjects:
        if stated := re.search(rf"(?:{subject})[^\w\n]{{1,6}}(?:in )?{_ZONE}", remarks, re.IGNORECASE):
            return _zone(table, stated[1])
    return None


def _zone(table: TextTable, text: str) -> datetime.tzinfo | None:
    """Return the zone that an offset, a region or an abbreviation names; None if that is the local clock."""
    if fixed := re.fullmatch(r"(?:utc|gmt) ?(?:([-+−]) ?(\d{1,2}):?(\d\d)?)?", text.lower()):
        minutes = (int(fixed[2] or 0) * 60 + int(fixed[3] or 0)) * (1 if fixed[1] == "+" else -1)
        return datetime.timezone(datetime.timedelta(minutes=minutes)) if abs(minutes) <= 14 * 60 else None
    if "/" in text and text in _zone_names():
        return ZoneInfo(text)
    region = next((ZoneInfo(name) for names, name in _CLOCKS.items() if re.fullmatch(names, text.lower())), None)
    local = local_zone(table)
    if region is None or local is None or _standard_offset(local) == _standard_offset(region):
        return None
    return region


def _standard_offset(zone: ZoneInfo) -> datetime.timedelta:
    return min(zone.utcoffset(datetime.datetime(2024, month, 15)) or datetime.timedelta() for month in (1, 7))
