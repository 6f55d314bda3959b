"""Rows of the same series and time, which a further column tells apart."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime

from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.numbers import readings
from scopf_daemon.formats.tables import Table
from scopf_daemon.formats.time_series.columns import Columns
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.formats.time_series.record import Record
from scopf_daemon.grid.errors import InputError

Placed = tuple[int, Record]  # With the position of its row.
_Key = tuple[str, datetime, datetime | None]


class RowKeys:
    def __init__(self, table: Table, columns: Columns, notes: Notes) -> None:
        self._table, self._columns, self._notes = table, columns, notes
        self._expected = defaultdict[str, set[tuple[str, ...]]](set)

    def expect(self, series: str, at: int) -> None:
        """The row names a part of the series' totals, whether or not it holds a value."""
        self._expected[series].add(self._part(at))

    def distinct(self, rows: Iterable[Placed]) -> Iterator[Record]:
        """Yield the records, unless a column that was left out tells two of them apart."""
        first: dict[_Key, Placed] = {}
        for at, record in rows:
            if record.is_export:
                self._check_twins(first.setdefault(_key(record), (at, record)), (at, record))
            yield record

    def added_up(self, rows: Iterable[Placed]) -> Iterator[Record]:
        """A total that lacks one of its parts would look like a drop, so it is left out. Parts move as one."""
        totals = defaultdict[_Key, dict[tuple[str, ...], Placed]](dict)
        for at, record in rows:
            twin = totals[_key(record)].setdefault(self._part(at), (at, record))
            self._check_twins(twin, (at, record))
            if twin[1].numbers != record.numbers:
                raise InputError(f"{record.origin}, {record.place}: contradicts {twin[1].place}")
        for (series, *_), parts in totals.items():
            records, count = [record for _, record in parts.values()], len(self._expected[series])
            whole = [c for c in records[0].numbers if sum(c in one.numbers for one in records) == count]
            if len(whole) < len({column for record in records for column in record.numbers}):
                self._notes.count("Totals left out for want of one of their parts", series)
            if whole:
                yield records[0]._replace(numbers={c: sum(record.numbers[c] for record in records) for c in whole})

    def _part(self, at: int) -> tuple[str, ...]:
        return tuple(self._table.rows[at].cells[one] for one in self._columns.parts)

    def _check_twins(self, first: Placed, second: Placed) -> None:
        if first[1].numbers == second[1].numbers:
            return
        a, b = (self._table.rows[at].cells for at, _ in (first, second))
        keys = [at for at in (*self._columns.keys, *self._columns.left_out) if a[at] != b[at]]
        if headings := [self._table.header[at] for at in sorted(keys, key=lambda at: bool(readings(a[at])))]:
            raise InputError(
                f"{self._table.name}, {second[1].place}: contradicts {first[1].place}, which has the same series and "
                f"time, and differs in {some_of(headings, 4)}; choose rows with "
                f'where = {{ "{headings[0]}" = "..." }}, add them up with sum_over = ["{headings[0]}"], '
                "or map a column of issues to issued_at"
            )


def _key(record: Record) -> _Key:
    return record.series, record.valid_at, record.issued_at
