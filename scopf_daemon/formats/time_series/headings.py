"""What the heading of a column of values says beside the name of its series: a unit, and qualifiers."""

import re
from datetime import timedelta
from typing import NamedTuple

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.time_series.times import HOUR, read_duration
from scopf_daemon.grid.errors import InputError

ACTUAL = "actual:"  # before the name of a series
RELATIVE = ("%", "p.u.")

_MW_PER = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_SPELLED_OUT = re.compile(r"(?=(.))(?:kilo|mega|giga)watts?(?:[ -]?(?=(h))hours?)?", re.IGNORECASE)
_CODES = {"maw": "mw", "kwt": "kw", "mwe": "mw", "mwac": "mw", "mwel": "mw", "mwmed": "mw", "mu": "gwh", "mus": "gwh"}
# Units in other scripts. Chinese counts in ten thousands, which are left for the table of other units to refuse.
_SCRIPTS = {
    **{rf"{prefix}\u0432\u0442": latin for prefix, latin in (("\u043a", "kW"), ("\u043c", "MW"), ("\u0433", "GW"))},
    **{"[万亿]千瓦[时時]?|万kwh?": "10000 kW", "千瓦": "kW", "兆瓦": "MW", "吉瓦": "GW", "\uff08": "(", "\uff09": ")"},
    r"(?<=[kMG]W)[ ·.*-]?(\u0447(\u0430\u0441)?|[时時])": "h",
}
_POWER = re.compile(r"([kmgt]?)w(?:[ ·.*-]?(h)(?:ours?|rs?|s)?)?(?:(?: ?/ ?|[ _]per[ _]| pro | je |_)(.+))?")
_PERIOD = r"(?:\d+[ _-]?)?(?:min(?:utes?)?|h(?:ours?)?|qh|hh|quarter[ -]hour|half[ -]hour|period|interval|day|d)"
# Outside brackets, a capital KW counts only at the end, since plants are called "KW Nord".
_IN_TEXT = re.compile(
    r"(?:(?<![A-Za-z])(?:(?i:[kmgt]w[·.*-]?h(?:ours?|rs?|s)?|mw|(?:kilo|mega|giga)watts?(?:[ -]?hours?)?)"
    r"|kW|(?<=.)[kg]w|[KG]W$|(?<=[ _])GW(?![A-Z]))"
    r"|(?<=[a-z])(?:[kKMG]W(?:[hH](?:rs?)?)?|[KMG]wh)|(?<=[A-Z])[kKMG]W[hH](?:[rR][sS]?)?(?![A-Z]))"
    rf"(?:(?: ?/ ?|[ _]per[ _])(?i:{_PERIOD}))?(?![a-z])"
)
_OTHER_UNITS = {
    r"%.*|.*%|percent.*|pct|prozent|(load|capacity) factor": "%",
    r"p\.? ?u\.?|per[ -]unit|normali[sz]ed|fraction|0-1|-": "p.u.",
    r"mva": "MVA",
    r"ms|mps|[kmg]?varh?|[kg]va|k[va]|hz|°.*|deg.*|mph|kph|kn(ots)?|kts?|[kmgt]j|eur|usd|gbp|[€$£].*|[kmg]wp": "",
    r"(?![nsew]/[nsew]$)((k?m|[kmgt]?wh?) ?/.+|.+/ ?(s|h|m[23²³]?|[kmgt]?w[hp]?))|k?m ?[sh].?-1": "",
    r"(.*\b|x)(10+|1[,. ']000|1e\d|10\^\d|thousands?( of)?) ?[kmg]wh?|[kmg]wh? ?[x*] ?1.+": "",
}
_OTHER_IN_TEXT = re.compile(
    r"(?<!\d)%|(?<![a-z])(?:m/s|km/h|w/m.?|°c|p\.u\.|mvar|(?<=[ _])(?:pu|pct|percent|mps|(?<=_)ms|kph|mph)$)(?![a-z])",
    re.I,
)
_BRACKETS = re.compile(r"[\[({]\s*([^\[\](){}]*?)\s*[\])}]")
_QUALIFIERS = {
    r"actuals?|measured|metered|observed|outturn|reali[sz]ed|ist(wert)?|réalisée?|real": ACTUAL,
    r"p ?10|q10": "p10:",
    r"p ?90|q90": "p90:",
    r"std|stdev|sigma|sd": "std:",
    r"forecasts?|fc|fcst|prognose|prévision|p ?50|q50|poe ?50|mean|median|expected": "",
    r"day.?ahead|intraday|total|avg|average": "",
}
_NO_FORECAST = re.compile(
    r"\b((p|q|poe) ?\d\d?|min(imum)?|max(imum)?|[ck]umul\w*|lower|upper|capacity|installed|error|price)\b"
)


class Unit(NamedTuple):
    text: str
    mw: float | None  # Of one unit. None if it is no unit of power or energy.
    is_energy: bool = False
    per: timedelta | None = None  # The period of an energy, where the unit names it.


MW = Unit("MW", 1.0)


def read_unit(text: str) -> Unit | None:
    """Return None for a text that is no unit at all."""
    name = _SPELLED_OUT.sub(r"\1w\2", _in_latin(text).strip()).lower().removeprefix("in ").removeprefix("avg ")
    if power := _POWER.fullmatch(_CODES.get(name, name)):
        prefix, is_energy, per = power[1], bool(power[2]), power[3]
        if per is None or (is_energy and re.fullmatch(_PERIOD, per)):
            return Unit(text, _MW_PER[prefix], is_energy, _period(per) if per and is_energy else None)
    return next((Unit(kind or text, None) for form, kind in _OTHER_UNITS.items() if re.fullmatch(form, name)), None)


def unit_stated(heading: str, is_name: bool) -> Unit | None:
    """`is_name` if the whole heading is a series' name, in which only a closing unit of power counts."""
    heading = _in_latin(heading)
    parts = [part for bracket in _BRACKETS.findall(heading) for part in re.split(r"\s*[,;]\s*", bracket)]
    units = [unit for part in parts if (unit := read_unit(part))]
    if not any(unit.mw for unit in units):
        rest = _BRACKETS.sub(lambda found: "" if read_unit(found[1]) else found[0], heading)
        found = [*_IN_TEXT.finditer(rest), *_OTHER_IN_TEXT.finditer(rest)]
        units += [unit for one in found if (not is_name or one.end() == len(rest)) and (unit := read_unit(one[0]))]
    if is_name:
        return next((unit for unit in units if unit.mw and unit.mw > _MW_PER[""]), None)
    if "(W)" in heading and len(units) == 1:
        raise InputError(f"{heading!r} may be in watts or of the west; write [W] or [MW] in it")
    if len(powers := {unit[1:]: unit for unit in units if unit.mw}) > 1:
        raise InputError(f"{heading!r} names two units, {' and '.join(unit.text for unit in powers.values())}")
    return next(iter(units), None)


def units_of_label(text: str) -> list[Unit]:
    """Return the units in a title or a series' name. A size, as in "Park 500 kW", and a plant's "KW" are none."""
    parts = [part for bracket in _BRACKETS.findall(text) for part in re.split(r"\s*[,;]\s*", bracket)]
    closing = (one for one in _IN_TEXT.finditer(text) if one.end() == len(text) and one[0] != "KW")
    parts += [one[0] for one in closing if not text[: one.start()].rstrip(" _")[-1:].isdigit()]
    return [unit for part in parts if not re.fullmatch(r"[-W]|.*\d ?%", part) and (unit := read_unit(part))]


def bare(heading: str) -> str:
    """Return the heading up to its first bracket or unit."""
    text = re.sub(r"\s*[\[({].*", "", heading)
    if unit := next((found for found in _IN_TEXT.finditer(text) if found.start()), None):
        text = re.sub(r"[ _,/-]+(in[ _])?$", "", text[: unit.start()])
    return one_line(text)


def qualified(series: str, heading: str, is_mapped: bool) -> str:
    """Return the series with the prefix that the heading asks for after its bare name, such as "actual:"."""
    rest = one_line(heading)[len(bare(heading)) :]
    words = _IN_TEXT.sub(" ", rest).lower().replace("_", " ")
    prefixes = {prefix for form, prefix in _QUALIFIERS.items() if prefix and re.search(rf"\b({form})\b", words)}
    for form in _QUALIFIERS:
        words = re.sub(rf"\b({form})\b", " ", words)
    unknown = [text for text in _BRACKETS.findall(words) if text.strip(" ,;") not in ("", "in") and not read_unit(text)]
    has_prefix = series.startswith((ACTUAL, "std:", "p10:", "p90:"))
    is_at_odds = len(prefixes) > 1 or (has_prefix and not all(map(series.startswith, prefixes)))
    if is_at_odds or _NO_FORECAST.search(words) or (unknown and not (is_mapped and _starts_with_unit(rest))):
        raise InputError(
            f"{rest.strip()[:60]!r} in {heading[:80]!r} may change what the column holds; "
            'give the whole heading its series, or "ignore", in forecasts.columns'
        )
    return series if has_prefix else "".join(prefixes) + series


def _in_latin(text: str) -> str:
    for form, latin in () if text.isascii() else _SCRIPTS.items():
        text = re.sub(form, latin, text, flags=re.IGNORECASE)
    return text


def _starts_with_unit(text: str) -> bool:
    """What follows a unit usually names an area, as in "[MW] - CTA|DE(Amprion)"."""
    first = _BRACKETS.search(text)
    return bool(first and read_unit(first[1]))


def _period(text: str) -> timedelta | None:
    named = {"h": HOUR, "hour": HOUR, "qh": HOUR / 4, "quarter": HOUR / 4, "hh": HOUR / 2, "half": HOUR / 2}
    named |= {"d": 24 * HOUR, "day": 24 * HOUR, "min": HOUR / 60, "minute": HOUR / 60}
    return read_duration(text.replace("_", "")) if text[0].isdigit() else named.get(re.split("[ -]", text)[0])
