"""PSS/E's free format: fields apart by commas or spaces, quoted text, and a comment after a slash."""

import re
from collections.abc import Iterator

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.psse.layouts import Layout
from scopf_daemon.formats.networks.psse.records import Record, Source
from scopf_daemon.formats.text import decode_text


def _quoted(quote: str) -> str:
    """Return a pattern for text with no quote in it, with doubled ones, or with a bare apostrophe, in that order.

    A name may end in a bare apostrophe, so two count as a doubled one only if the line's other quotes then pair up.
    """
    other, end = f"[^{quote}]", rf"{quote}(?=[\s,/]|$)"
    paired = f"(?=(?:[^{quote}/]|{quote}{other}*+{quote})*+(?:/|$))"
    return f"{quote}{other}*+{end}|{quote}(?:{other}|{quote}{quote})*+{end}{paired}|{quote}.*?{end}"


_FIELD = re.compile(r"\s*({}|{}|[^\s,/]*)\s*(,?)".format(*map(_quoted, "'\"")))


def split(line: str) -> tuple[list[str], str]:
    """The fields, which keep their quotes, and the comment."""
    fields: list[str] = []
    for match in _FIELD.finditer(line):
        if not match[1] and not match[2]:
            break
        fields.append(match[1])
    while fields and not fields[-1]:
        fields.pop()
    return fields, line[match.end() + 1 :]


class TextSource(Source):
    """A file's lines, read in order."""

    def __init__(self, file: File) -> None:
        super().__init__(file.name)
        self.has_quit = False  # at a `Q`, after which all sections are empty
        self.section_end: Record | None = None
        self._lines = decode_text(file.content, file.name, fallback_encoding="cp1252").rstrip().split("\n")
        self._read = 0

    def take_text(self, count: int) -> str:
        self._read += count
        return " ".join(self._lines[self._read - count : self._read])

    def take(self, layout: Layout, *, even_blank: bool = False) -> Record | None:
        """Return the next line. Unless it closes a section, it is among the records to be accounted for."""
        if record := self._next(even_blank=even_blank):
            record.layout = layout
            if not record.ends_section:
                self.records.append(record)
        return record

    def peek(self, *, to_section_end: bool = False) -> Record | None:
        state = self._read, self.has_quit
        while (record := self._next()) and to_section_end and not record.ends_section:
            pass
        self._read, self.has_quit = state
        return record

    def continuation(self, first: Record, layout: Layout, *, even_blank: bool = False) -> Record:
        """The next line of a record of several."""
        if (record := self.take(layout, even_blank=even_blank)) is None:
            raise self.error(f"{first.place}: the file ends within the record that starts here")
        return record

    def section(self, layout: Layout) -> Iterator[Record]:
        """The first line of each record, up to the closing 0."""
        is_empty = True
        while (record := self.take(layout)) and not record.ends_section:
            is_empty = False
            yield record
        self.section_end = record
        if record is None and not is_empty and not self.has_quit:
            place = f"line {len(self._lines)}"
            raise self.error(f"{place}: the file ends within the {layout.table} data, which a 0 must close")

    def take_rest(self, layout: Layout) -> None:
        """Take whatever is left, to be accounted for. After a Q, only lines that start as records do count."""
        while self.take(layout):
            pass
        after_end = Layout.of("after the end", table="trailing")
        for number, line in enumerate(self._lines[self._read :], self._read + 1):
            if re.match(r"\s*[1-9]\d*\s*[,\s]\s*[-\d'\"]", line):
                self.records.append(Record(self, number, [line], layout=after_end))

    def _next(self, *, even_blank: bool = False) -> Record | None:
        while self._read < len(self._lines) and not self.has_quit:
            line = self._lines[self._read]
            self._read += 1
            if line.lstrip().startswith("@!"):
                continue
            fields, comment = split(line)
            self.has_quit = fields in (["Q"], ["q"])
            if not self.has_quit and (fields or (even_blank and not comment)):
                return Record(self, self._read, fields, comment)
        return None
