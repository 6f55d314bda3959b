"""One series' local times, in the file's order, as instants. A time that cannot be placed gets its fault instead."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise

from scopf_daemon.formats.time_series.times import DAY, HOUR, Stamp
from scopf_daemon.formats.time_series.zones import Zone
from scopf_daemon.grid.errors import InputError

Placed = datetime | InputError

_NO_GAP = timedelta(0)


@lru_cache(maxsize=4096)
def in_utc(local: datetime, zone: tzinfo, fold: int = 0) -> datetime:
    return local.replace(tzinfo=zone, fold=fold).astimezone(UTC)


def is_skipped(local: datetime, zone: tzinfo) -> bool:
    return _fold_gap(local, zone) < timedelta(0)


def is_doubled(local: datetime, zone: tzinfo) -> bool:
    return _fold_gap(local, zone) > timedelta(0)


def day_length(day: datetime, zone: tzinfo) -> timedelta:
    return in_utc(day + DAY, zone) - in_utc(day, zone)


def place(local: datetime, zone: Zone, fold: int | None) -> Placed:
    gap = _fold_gap(local, zone.clock)
    if gap < timedelta(0):
        return InputError(f"does not exist in {zone.name}, whose clocks skip it; is time_zone right?")
    if gap and fold is None:
        return InputError(
            f"comes twice in {zone.name}, and the rows around it do not show which is meant; add its "
            'offset or, if the file ignores summer time, set a fixed time_zone such as "Etc/GMT-1"'
        )
    if zone.rival and zone.rival.utcoffset(local) != (east := zone.clock.utcoffset(local) or timedelta(0)):
        return InputError(
            f"is headed {zone.name}, which the clocks of {zone.rival} do not show on that day; if it holds all year, "
            f'set time_zone = "Etc/GMT{-east / HOUR:+g}", or else name both seasons in the heading, as in CET/CEST'
        )
    return in_utc(local, zone.clock, fold or 0)


def closing_midnights(stamps: Sequence[Stamp]) -> list[int]:
    """Return the positions of each 00:00 that ends the day whose date it bears."""
    if all(stamp.clock for stamp in stamps):
        return []
    others = [stamp.wall for stamp in stamps if stamp.clock]
    steps = [later - earlier for earlier, later in pairwise(others)]
    found = []
    for side in (-1, 1):  # The day's last time stands before it, or after it in a file that runs backwards.
        if _is_rising(others) == (side < 0) and all(side * step <= HOUR for step in steps):
            latest = {wall.date(): wall for wall in sorted(others)}
            for at in range(max(-side, 0), len(stamps) - max(side, 0)):
                stamp, last = stamps[at], stamps[at + side]
                is_last = last.day == stamp.day and last.wall == latest.get(last.day.date())
                if not stamp.clock and is_last and 21 * HOUR <= last.clock < DAY:
                    found.append(at)
    return found


def place_starts(stamps: Sequence[Stamp], zone: Zone) -> list[Placed]:
    folds = _folds([stamp.wall for stamp in stamps], zone.clock)
    return [
        InputError('is past the end of its day; if it is the end of a period, set time_marks = "end"')
        if stamp.clock > DAY
        else place(stamp.wall, zone, folds.get(at, 0) if stamp.fold is None else stamp.fold)
        for at, stamp in enumerate(stamps)
    ]


def place_ends(stamps: Sequence[Stamp], zone: Zone, length: timedelta, counted: Sequence[datetime]) -> list[Placed]:
    """Return the starts of the periods that end at these times. On the `counted` days they are hours since midnight.

    The period before a clock change is labelled by the old clock running on, or by the clock that then shows.
    """
    clock, labels = zone.clock, _by_the_old_clock(stamps, zone.clock, length)
    folds, known = _folds([label - length for label in labels], clock), set(labels)
    placed: list[Placed] = []
    for at, (stamp, label) in enumerate(zip(stamps, labels, strict=True)):
        start = label - length
        if stamp.day in counted:
            placed.append(in_utc(stamp.day, clock) + stamp.clock - length)
        elif label > stamp.day + DAY:
            placed.append(InputError(f"is past the end of its day, which has no extra hour in {zone.name}"))
        elif is_skipped(start, clock) and not is_skipped(label, clock) and label + _fold_gap(start, clock) not in known:
            placed.append(in_utc(label, clock) - length)
        elif stamp.fold is not None and not is_doubled(start, clock) and is_doubled(label, clock):
            placed.append(in_utc(label, clock, stamp.fold) - length)
        else:
            placed.append(place(start, zone, folds.get(at, 0) if stamp.fold is None else stamp.fold))
    return placed


def counted_days(stamps: Sequence[Stamp], zone: tzinfo, may_be_partial: bool) -> Iterator[datetime]:
    """Yield the days of 23 or 25 hours on which these hour endings run on without a gap or a repeat."""
    by_day = defaultdict[datetime, list[Stamp]](list)
    for stamp in stamps:
        by_day[stamp.day if stamp.clock else stamp.day - DAY].append(stamp)
    for day, own in by_day.items():
        hours, length = [(stamp.wall - day) / HOUR for stamp in own], day_length(day, zone) / HOUR
        if length == 24 or len(set(hours)) < len(hours) or any(stamp.fold for stamp in own):
            continue
        changed = next((hour + 1 for hour in range(24) if _fold_gap(day + hour * HOUR, zone)), 0)
        goes_on = day + DAY in by_day
        if length > 24:
            is_unmarked = may_be_partial and all(stamp.fold is None for stamp in own)
            is_cut_short = is_unmarked and {1, changed, changed + 1} <= set(hours) and 24 not in hours and not goes_on
            if is_cut_short or (25 in hours and not _is_repeat_as_25(hours, changed)):
                yield day
        elif may_be_partial and 24 not in hours and ({changed - 1, changed} <= set(hours) or (23 in hours and goes_on)):
            yield day


@lru_cache(maxsize=4096)
def period_length(start: datetime, end: datetime, instant: datetime, zone: tzinfo, usual: timedelta) -> timedelta:
    """Exports label the periods at a clock change either by the clock that shows, or by the old one running on."""
    elapsed = [length for fold in (0, 1) if (length := in_utc(end, zone, fold) - instant) > timedelta(0)]
    # SMARD gives the hour before the skipped one an end on the day before.
    is_at_a_change = any(_fold_gap(time, zone) for time in (start, end, start + usual))
    if is_at_a_change and usual < DAY and usual in (*elapsed, (end - start) % DAY):
        return usual
    if not elapsed:
        raise InputError("the period does not end after it starts")
    return min(elapsed)


def _fold_gap(local: datetime, zone: tzinfo) -> timedelta:
    if isinstance(zone, timezone):
        return _NO_GAP
    first, second = (zone.utcoffset(local.replace(fold=fold)) or timedelta(0) for fold in (0, 1))
    return first - second


def _is_rising(times: Sequence[datetime]) -> bool:
    return sum((b > a) - (b < a) for a, b in pairwise(times)) >= 0


def _is_repeat_as_25(hours: Sequence[float], changed: float) -> bool:
    """CAISO calls the repeated hour 25, and lists it where it falls."""
    at = hours.index(25)
    return changed in hours[max(at - 1, 0) : at + 2] and len(hours) > 2


def _by_the_old_clock(stamps: Sequence[Stamp], zone: tzinfo, length: timedelta) -> list[datetime]:
    """Return the ends with each pass through a doubled hour labelled alike."""
    labels, begun = [stamp.wall for stamp in stamps], set[datetime]()
    for at in range(len(labels))[:: 1 if _is_rising(labels) else -1]:
        stamp, label = stamps[at], labels[at]
        if stamp.clock == 25 * HOUR and length == HOUR and day_length(stamp.day, zone) > DAY:
            hours = (stamp.day + hour * HOUR for hour in range(24))
            labels[at] = next((hour + HOUR for hour in hours if is_doubled(hour, zone)), label)
        elif is_doubled(label, zone):
            if stamp.day in begun and stamp.fold is None and not is_doubled(label - length, zone):
                labels[at] += _fold_gap(label, zone)
            begun.add(stamp.day)
    return labels


def _folds(times: Sequence[datetime], zone: tzinfo) -> dict[int, int | None]:
    """Which pass through a doubled hour each time in it means, by position; None where the order does not tell."""
    doubled = [at for at in range(len(times))[:: 1 if _is_rising(times) else -1] if is_doubled(times[at], zone)]
    found: dict[int, int | None] = {}
    for day in {times[at].date() for at in doubled}:
        rows = [at for at in doubled if times[at].date() == day]
        hour = [times[at] for at in rows]
        turn = next((n for n in range(1, len(hour)) if hour[n] < hour[n - 1]), None)
        if not _is_in_order([time for time in times if time.date() == day and time not in hour]):
            found |= dict.fromkeys(rows)
        elif turn is not None and all(a < b for part in (hour[:turn], hour[turn:]) for a, b in pairwise(part)):
            found |= {at: int(n >= turn) for n, at in enumerate(rows)}
        elif set(Counter(hour).values()) == {2}:
            found |= {at: hour[:n].count(hour[n]) for n, at in enumerate(rows)}
        else:  # the file starts or ends within the hour, or else it leaves a pass out
            leads_in, leads_out = min(times) < min(hour), max(times) > max(hour)
            is_plain = leads_in != leads_out and len(set(hour)) == len(hour)
            found |= dict.fromkeys(rows, int(leads_out) if is_plain else None)
    return found


def _is_in_order(times: Sequence[datetime]) -> bool:
    return len({later > earlier for earlier, later in pairwise(times) if later != earlier}) < 2
