"""A file of series in any form and packing, as records in MW and UTC."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import PurePath

from scopf_daemon.formats.archives import first_character, unpack
from scopf_daemon.formats.files import LARGEST_FILE_BYTES, File
from scopf_daemon.formats.forecast_settings import ForecastSettings, Layout
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.tables import MOST_CELLS, NoHeader, read_table
from scopf_daemon.formats.time_series.aemo import aemo_tables, is_aemo
from scopf_daemon.formats.time_series.columns import Source, StudyNames, fits, has_times, is_header
from scopf_daemon.formats.time_series.entsoe import entsoe_table
from scopf_daemon.formats.time_series.json_table import json_lists
from scopf_daemon.formats.time_series.market_documents import read_document
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.formats.time_series.outage_notices import ROOT_TAG, OutageDocument, newest_revisions
from scopf_daemon.formats.time_series.record import Record
from scopf_daemon.formats.time_series.series_table import SeriesTable
from scopf_daemon.grid.errors import InputError

_BYTES_PER_CELL = 25
_FOR_PEOPLE = (".pdf", ".md", ".html", ".htm", ".doc", ".docx", ".png", ".xsd", ".txt")
_OWN_LISTS = ("forecasts", "data", "results", "records")


class SeriesFile:
    def __init__(self, file: File, settings: ForecastSettings, study: StudyNames, most_cells: int = MOST_CELLS) -> None:
        self.name, self.notes = file.name, Notes()
        self._settings, self._study, self._cells_left = settings, study, most_cells
        members = unpack(file, min(_BYTES_PER_CELL * most_cells, LARGEST_FILE_BYTES))
        self._parts = [part for member in members if (part := self._open(member, len(members) > 1))]

    def __iter__(self) -> Iterator[Record]:
        return iter(newest_revisions((record for part in self._parts for record in part), self.notes))

    def describe(self) -> Iterator[str]:
        if len(self._parts) > 1:
            yield f"Files in it: {len(self._parts)}"
        yield from dict.fromkeys(line for part in self._parts for line in part.describe())

    def _open(self, file: File, has_company: bool) -> SeriesTable | OutageDocument | None:
        settings, names = self._settings, {PurePath(name).name.lower() for name in (self.name, file.name)}
        exports = [one for one in settings.export if not one.files or any(fnmatch(n, one.files.lower()) for n in names)]
        layouts = [*map(settings.layout_of, exports), settings]
        try:
            if first_character(file.content) != b"<":
                source = self._source(file, layouts)
            elif (root := read_document(file)).tag.endswith(ROOT_TAG):
                renamed = {theirs: ours for layout in reversed(layouts) for theirs, ours in layout.series.items()}
                return OutageDocument(file, root, renamed, self._study.knows, self.notes)
            else:
                source = Source(entsoe_table(file, root, self._cells_left, self.notes), is_standard=True)
        except InputError as error:
            if has_company and file.suffix in _FOR_PEOPLE and (file.suffix != ".txt" or isinstance(error, NoHeader)):
                self.notes.name("Files left out", PurePath(file.name).name)
                return None
            if isinstance(error, NoHeader):
                cause = f"{error}; valid_at is missing, or a mapping to it in forecasts.columns"
                raise InputError(cause if error.columns else f"{file.name}: holds no forecasts") from None
            raise
        if not (table := source.table).rows:
            raise InputError(f"{file.name}: holds no forecasts")
        self._cells_left -= len(table.rows) * len(table.header)
        chosen = next((one for one in exports if (one.files and not one.columns) or fits(one, table.header)), None)
        layout: Layout = settings.layout_of(chosen) if chosen else settings
        if fixed := source.settings:
            layout = layout.model_copy(update={key: getattr(fixed, key) for key in fixed.model_fields_set})
        return SeriesTable(source, layout, self._study, self.notes)

    def _source(self, file: File, layouts: Sequence[Layout]) -> Source:
        if first_character(file.content) in (b"[", b"{"):
            return self._json_source(file, layouts)
        if is_aemo(file.content):
            tables = aemo_tables(file, self._cells_left)
            headers = {name: source.table.header for name, source in tables.items()}
            return tables[self._choose(file, headers, list(tables), layouts)]
        return Source(read_table(file, lambda cells: is_header(cells, layouts), most_cells=self._cells_left))

    def _json_source(self, file: File, layouts: Sequence[Layout]) -> Source:
        lists = {".".join(filter(None, one.path)): one for one in json_lists(file)}
        headings = {name: one.headings() for name, one in lists.items()}
        timed = [name for name, (own, _) in headings.items() if has_times(own.values(), layouts)]
        # A list of series gives each one's span, and the lists in it give the values.
        innermost = [name for name in timed if not any(_is_within(other, name) for other in timed)]
        headers = {name: [*own.values(), *outer.values()] for name, (own, outer) in headings.items()}
        chosen = self._choose(file, headers, innermost, layouts)
        return Source(*lists[chosen].table(file, self._cells_left))

    def _choose(
        self, file: File, headers: Mapping[str, Sequence[str]], likely: Sequence[str], layouts: Sequence[Layout]
    ) -> str:
        """Return the one table that is named, that the mappings fit, or that is likely to hold series."""
        named = [
            n
            for n in headers
            if any(one.table and f".{n}".lower().endswith(f".{one.table}".lower()) for one in layouts)
        ]
        fitting = [name for name, header in headers.items() if any(fits(layout, header) for layout in layouts)]
        own = [name for name in headers if name in _OWN_LISTS and name in (fitting or likely or headers)]
        choices = named or [name for name in fitting if name in likely] or fitting or likely or list(headers)
        if len(choices) > 1 and not named and len(own) == 1:
            choices = own
        if len(choices) > 1:
            raise InputError(f'{file.name}: holds several tables, {some_of(choices)}; set table, as to "{choices[0]}"')
        for name in headers:
            if name != choices[0] and not _is_within(choices[0], name):
                self.notes.name("Tables left out", name)
        return choices[0]


def _is_within(path: str, outer: str) -> bool:
    return path != outer and (not outer or path.startswith(f"{outer}."))
