"""Time zones as cells and headings state them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from scopf_daemon.grid.errors import InputError

_HOUR = timedelta(hours=1)
# Each zone's abbreviations for standard and summer time, and the hours east of its standard time.
_SEASONS = {
    "WET": ("wet", "west", 0),
    "CET": ("cet", "cest", 1),
    "Europe/Berlin": ("mez", "mesz", 1),
    "EET": ("eet", "eest", 2),
    "America/New_York": ("est", "edt", -5),
    "America/Chicago": ("cst", "cdt", -6),
    "America/Denver": ("mst", "mdt", -7),
    "America/Los_Angeles": ("pst", "pdt", -8),
    "America/Anchorage": ("akst", "akdt", -9),
    "Australia/Sydney": ("aest", "aedt", 10),
    "Australia/Adelaide": ("acst", "acdt", 9.5),
    "Pacific/Auckland": ("nzst", "nzdt", 12),
    "Europe/London": ("gmt", "bst", 0),
}
_UNIVERSAL = ("z", "zulu", "ut", "utc", "gmt")
_HOURS_EAST = {name: east + summer for *names, east in _SEASONS.values() for summer, name in enumerate(names)}
_HOURS_EAST |= {"awst": 8, "jst": 9, "kst": 9, "hst": -10, "msk": 3, "sast": 2, "hkt": 8, "sgt": 8}
_HOURS_EAST |= dict.fromkeys(_UNIVERSAL, 0)
_AMBIGUOUS = {"cst": (-6, 8), "bst": (1, 6), "ist": (1, 2, 5.5), "ast": (-4, 3), "adt": (-3,)}
_OTHERWISE_IN_THE_EAST = ("est", "edt", "cdt", "mst", "pst")  # Australia and Asia have these too.
_ALSO_FOR_SUMMER = ("wet", "cet", "mez", "eet")  # Europe's markets and the tz database use these all year.
_PREVAILING = {"e": "America/New_York", "c": "America/Chicago", "m": "America/Denver", "p": "America/Los_Angeles"}
_SPELLED_OUT = {
    r"\b([a-z])\.([a-z])\.(?:([a-z])\.)?([tcz])\b\.?": r"\1\2\3\4",
    r"(coordinated )?universal time|weltzeit|temps universel|(?<=[(\[])tu(?=[)\]])": "UTC",
    r"\baus(?:tralian?)? (?=(.))(?:eastern|central|western) (s|d)(?:tandard|aylight)( time)?": r" A\1\2T ",
    r"\baus(?:tralian?)? (?=(.))(?:eastern|central)( time)?": r" A\1ST/A\1DT ",
    r"\batlantic (s|d)(?:tandard|aylight) time": r" A\1T ",
    r"\balaska (s|d)(?:tandard|aylight) time": r" AK\1T ",
    r"\bnew zealand (s|d)(?:tandard|aylight) time": r" NZ\1T ",
    r"greenwich( mean time)?": "GMT",
    r"(\bw\. europe|central europe|romance) standard time": " CET/CEST ",  # Windows names whole zones so.
    r"british summer time": "BST",
    r"\b(?=(.))(?:central|eastern|western) european summer time": r" \1EST ",
    r"\b(?=(.))(?:central|eastern|western) european( time)?": r" \1ET/\1EST ",
    r"(?<=utc|gmt)[ _]?(plus|p)[ _]?(?=\d)": "+",
    r"(?<=utc|gmt)[ _]?(minus|m)[ _]?(?=\d)": "-",
    r"\b(?=(.))(?:eastern|central|mountain|pacific) (s|d)(?:tandard|aylight)( time)?": r" \1\2T ",
    r"\b(?=(.))(?:eastern|central|mountain|pacific)\b( prevailing)?( time)?": r" \1PT ",
}
_OFFSET = re.compile(r"(?:utc|gmt|ut)?\s*([+-])\s*(\d\d?)(?::?(\d\d))?h?", re.IGNORECASE)
_OFFSET_IN_HEADING = re.compile(
    r"(?:utc|gmt)(?:[ _]?[+-] ?|_?)\d\d?(?::?\d\d)?(?:[.,]\d+)?|(?<=[ (\[])[+-]\d\d?(?::?\d\d)?", re.IGNORECASE
)
_PLACE = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada|Etc)/[\w/+-]+", re.I)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_JOINED = re.compile(r"^(utc|gmt)|(utc|(?<!m)gmt)$|(?:time|stamp|date|hour|ending)([a-z]{3,4})$")
# A zone that is not known is still told by its looks: most end in T for time, or in Z for Zeit.
_LIKE_A_ZONE = re.compile(r"(?!(.)\1|(?:DST|LST|SLOT|ZEIT|LEFT|LAST|NEXT|SPOT|UNIT)$)[A-Z]{2,3}[TZ]|WIB|WITA")
_NAMED_SEASON = re.compile(
    r"\b(?!(?:local|market|in|are|is|of|stamp|time|date|hour|ending|beginning)\b)"
    r"([a-z]+) (?:standard|daylight|summer) time",
    re.IGNORECASE,
)
_COUNTRIES = {
    "uk|british|gb": "Europe/London",
    "irish": "Europe/Dublin",
    "portuguese": "Europe/Lisbon",
    "german|french|dutch|belgian|swiss|austrian|italian|spanish|polish|danish|swedish|norwegian": "CET",
    "finnish|greek": "EET",
    "turkish|turkey": "Europe/Istanbul",
    "indian?": "Asia/Kolkata",
    "china|beijing": "Asia/Shanghai",
    "japan": "Asia/Tokyo",
    "korea": "Asia/Seoul",
}
_ALL_YEAR = re.compile(
    r"standard|winter|normalzeit|(no|without|ohne)[ _](dst|sommerzeit)|\blst\b|\bnem\b", re.IGNORECASE
)


class Zone(NamedTuple):
    name: str
    clock: tzinfo
    rival: tzinfo | None = None  # What may be meant instead. A time on which the two disagree is refused.


@lru_cache(maxsize=256)
def zone_of_cell(text: str, setting: str | None) -> Zone:
    """Return the zone of an offset, an abbreviation or a place. `setting` is the study's time_zone."""
    first, *remarks = re.split(r"\s*[(\[]", text.strip(" ()[]"))
    if _PLACE.fullmatch(first):
        return Zone(text, _place(first))
    if remarks and _OFFSET.fullmatch(remark := remarks[0].strip(" )]")):
        first = remark
    if re.fullmatch("[ecmp]pt", name := first.lower()):
        return Zone(text, ZoneInfo(_PREVAILING[name[0]]))
    return Zone(text, timezone(_east(name, setting)))


def zone_of_heading(heading: str, setting: str | None) -> Zone | None:
    """Return the zone that a heading states in any spelling, or None if it states none."""
    heading = heading.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if place := _PLACE.search(heading):
        return Zone(place[0], _place(place[0]))
    for shifted in re.finditer(r"([A-Za-z]{3,4})[+-]\d\d?(?![\d:])", heading):
        if _is_abbreviation(name := shifted[1].lower()) and name not in _UNIVERSAL:
            raise InputError(f"has {shifted[0]}, which is not a known time zone; write an offset such as UTC+2")
    if not (names := _zones_named(heading)):
        return _zone_in_words(heading, setting)
    shown = "/".join(names).upper()
    if prevailing := next((name for name in names if re.fullmatch("[ecmp]p?t", name)), None):
        zone = _PREVAILING[prevailing[0]]
        # PT and MT are countries too.
        if prevailing in ("pt", "mt", "ct") and (not setting or _offsets(setting) != _offsets(zone)):
            raise InputError(f'{shown} can mean several zones; set time_zone, as to "{zone}"')
        return Zone(zone, ZoneInfo(zone))
    if pair := next((zone for zone, (*both, _) in _SEASONS.items() if set(both) <= set(names)), None):
        return Zone(pair, ZoneInfo(pair))
    is_fixed = setting and len(_offsets(setting)) == 1 and any(_offsets(setting))
    if is_fixed and all(name.isalpha() and not _is_abbreviation(name) for name in names):
        return None  # The study has said what an abbreviation that is not known stands for.
    offsets = {_east(name, setting) for name in names}
    if len(offsets) > 1:
        if setting and offsets == _offsets(setting):
            return Zone(setting, ZoneInfo(setting))
        raise InputError(f"{shown} is not one zone; set a time_zone that has these offsets")
    return _zone_of_one_offset(names, offsets.pop(), setting)


def zones_in_prose(text: str) -> str:
    """Return the parts of a text that can only be zones. "Central", "West" and "PT" are regions too."""
    words = re.findall(r"\b(?:[A-Z]{3,4}|utc|gmt)\b", _OFFSET_IN_HEADING.sub(" ", text))
    names = [word for word in words if _is_abbreviation(word.lower()) and word not in ("WEST", "IST")]
    offsets = [offset for offset in _OFFSET_IN_HEADING.findall(text) if offset[0].isalpha()]
    phrases = re.findall(r"(?:[A-Z]\w+ ){1,3}(?:Standard|Daylight|Prevailing|Summer|Mean) Time", text)
    phrases += re.findall(r"[(\[][a-z ]+ time[)\]]", text, re.IGNORECASE)
    return " ".join((*_PLACE.findall(text), *offsets, *names, *phrases))


def without_zone(heading: str) -> str:
    """Return the words of a heading in lower case, apart from those of a zone."""
    words = _WORD.findall(_OFFSET_IN_HEADING.sub(" ", heading))
    kept = [word.lower() for word in words if not _is_abbreviation(word.lower()) and word.lower() != "local"]
    return " ".join(map(_unjoined, kept))


def _unjoined(word: str) -> str:
    zone = _joined_zone(word)
    return word.removeprefix(zone).removesuffix(zone)


def _joined_zone(word: str) -> str:
    found = _JOINED.search(word)
    return name if found and _is_abbreviation(name := found[1] or found[2] or found[3]) else ""


def _is_abbreviation(word: str) -> bool:
    return word in _HOURS_EAST or word in _AMBIGUOUS or bool(re.fullmatch("[ecmp]p?t", word))


def _zones_named(heading: str) -> list[str]:
    for words, abbreviation in _SPELLED_OUT.items():
        heading = re.sub(words, abbreviation, heading, flags=re.IGNORECASE)
    names = [offset.lower().replace("_", "") for offset in _OFFSET_IN_HEADING.findall(heading)]
    rest = _OFFSET_IN_HEADING.sub(" ", heading)
    for word in _WORD.findall(rest):
        name = word.lower()
        is_set_apart = bool(re.search(rf"[(\[_]{word}([)\]]|$)", rest))
        # "et" is a French word, so two letters count only as capitals or at the end.
        if _is_abbreviation(name) and (len(name) != 2 or word.isupper() or is_set_apart):
            names.append(name)
        elif joined := _joined_zone(name):
            names.append(joined)
        elif re.search(rf"[(\[]{word}[)\]]", rest) and _LIKE_A_ZONE.fullmatch(word):
            names.append(name)
    return list(dict.fromkeys(names))


def _zone_in_words(heading: str, setting: str | None) -> Zone | None:
    """By a city or a country, as in "(London)" and "UK time", or as the standard time of the study's zone."""
    for city in re.findall(r"[(\[]([a-z ]{4,}?)(?: time)?[)\]]", heading.lower()):
        if place := _cities().get(city):
            return Zone(place, ZoneInfo(place))
    for name, season in re.findall(r"([a-z]+) (?:local |(standard) )?time\b", heading.lower().replace("_", " ")):
        of_country = (place for names, place in _COUNTRIES.items() if re.fullmatch(names, name))
        place = next(of_country, None) or _cities().get(name)
        if place and not (season and len(_offsets(place)) > 1):
            return Zone(place, ZoneInfo(place))
    # A time_zone with one offset says what a name that is not known stands for.
    if (named := _NAMED_SEASON.search(heading)) and not (setting and len(_offsets(setting)) == 1):
        raise InputError(f"has {named[0]}, which is not a known time zone; write an offset such as UTC+2")
    if setting and _ALL_YEAR.search(heading):
        return Zone("standard time", timezone(min(_offsets(setting))), ZoneInfo(setting))
    return None


@cache
def _cities() -> dict[str, str]:
    places = (place for place in sorted(available_timezones()) if _PLACE.fullmatch(place))
    return {place.rpartition("/")[2].replace("_", " ").lower(): place for place in places}


def _zone_of_one_offset(names: list[str], east: timedelta, setting: str | None) -> Zone:
    """People write EST both for UTC-5 all year and for New York's clocks, so in summer it takes the study's word."""
    name, fixed = names[0], timezone(east) if east else UTC
    if any(one in _UNIVERSAL or _OFFSET.fullmatch(one) for one in names):
        return Zone(name.upper(), fixed)
    if setting and _offsets(setting) == {east}:
        return Zone(name.upper(), fixed)
    if name in _ALSO_FOR_SUMMER:
        if setting and _offsets(setting) == {east, east + _HOUR}:
            return Zone(setting, ZoneInfo(setting))
        return Zone(name.upper(), fixed, ZoneInfo(next(zone for zone, both in _SEASONS.items() if name in both)))
    is_of_setting = setting and name in _abbreviations(setting)
    return Zone(name.upper(), fixed, ZoneInfo(setting) if setting and is_of_setting else None)


def _east(name: str, setting: str | None) -> timedelta:
    if offset := _OFFSET.fullmatch(name):
        east = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)) * (-1 if offset[1] == "-" else 1)
        if offset[3] not in (None, "00", "30", "45") or not -12 * _HOUR <= east <= 14 * _HOUR:
            raise InputError(f"has the offset {name}, which no time zone has")
        return east
    if setting and name in (own := _abbreviations(setting)):
        return own[name]
    if setting and len(fixed := _offsets(setting)) == 1 and min(fixed) / _HOUR in _AMBIGUOUS.get(name, ()):
        return min(fixed)
    is_east = bool(setting and setting.startswith(("Australia/", "Asia/")))
    if name in _AMBIGUOUS or (is_east and name in _OTHERWISE_IN_THE_EAST):
        raise InputError(f"has {name.upper()}, which can mean several zones; set time_zone to the place that it is of")
    if name not in _HOURS_EAST:
        raise InputError(f"has {name[:20].upper()}, which is not a known time zone; write an offset such as UTC+2")
    return _HOURS_EAST[name] * _HOUR


def _place(name: str) -> tzinfo:
    for spelling in (name, name.title()):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(spelling)
    raise InputError(f"has {name[:40]}, which is not a known time zone")


@lru_cache(maxsize=64)
def _abbreviations(zone: str) -> dict[str, timedelta]:
    times = (datetime(2025, month, 15, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    return {str(time.tzname()).lower(): time.utcoffset() or timedelta(0) for time in times}


def _offsets(zone: str) -> set[timedelta]:
    return set(_abbreviations(zone).values())
