"""Zip, gzip and XML files, refused quickly where they would expand without bound."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO

from scopf_daemon.formats.files import LARGEST_FILE_BYTES, File
from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.formats.text import guess_encoding
from scopf_daemon.grid.errors import InputError

_MOST_MEMBERS = 10_000
_DEEPEST = 3
_MOST_TIMES = 200  # grid models pack to about a thirtieth; a run of one byte packs to a thousandth
_HARMLESS_BYTES = 16 * 2**20
_CHUNK = 2**20
_DIRECTORY_BYTES = 2**18
_PROLOG = re.compile(r"(?:\s+|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)


class TooLarge(InputError):
    """Over a stated limit of size."""


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_gzip(content: bytes) -> bool:
    return content.startswith(b"\x1f\x8b")


def is_workbook(content: bytes) -> bool:
    """Excel's files are zip archives too. The directory of an archive is at its end."""
    return is_zip(content) and b"xl/workbook" in content[-_DIRECTORY_BYTES:]


def _is_packing(content: bytes) -> bool:
    return is_gzip(content) or (is_zip(content) and not is_workbook(content))


def first_character(content: bytes) -> bytes:
    """Of text in any encoding: "<" for XML, "{" or "[" for JSON."""
    return content[:4096].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]


def check_zip(file: File, most_bytes: int = LARGEST_FILE_BYTES) -> None:
    """For an archive that a library will open: its size when expanded, and the XML in it."""
    for _ in _Expansion(file, most_bytes).members(file):
        pass


def unzip(file: File, most_bytes: int = LARGEST_FILE_BYTES) -> list[File]:
    """The files in an archive and in the archives within it, named "outer.zip/inner.xml". XML is checked."""
    members = _Expansion(file, most_bytes).members(file)
    return [one for one in members if "/__MACOSX/" not in one.name and not one.name.endswith("/.DS_Store")]


def unpack(file: File, most_bytes: int = LARGEST_FILE_BYTES) -> list[File]:
    """The files in a zip or gzip file, whose names end as their own do. Any other file, a workbook too, is itself."""
    return unzip(file, most_bytes) if _is_packing(file.content) else [file]


def unpack_one(file: File, most_bytes: int = LARGEST_FILE_BYTES) -> File:
    """For a place that takes a single file, packed or not."""
    if len(members := unpack(file, most_bytes)) != 1:
        names = some_of([member.name.removeprefix(f"{file.name}/") for member in members])
        raise InputError(f"{file.name}: holds {len(members)} files{names and f' ({names})'}, where one is expected")
    return members[0]


def check_xml(file: File) -> None:
    """Refuse a document type declaration, the only place where entities can be declared."""
    encoding = guess_encoding(file.content) or "latin-1"
    for size in (2**14, _HARMLESS_BYTES):
        text = file.content[:size].decode(encoding, errors="replace")
        prolog = _PROLOG.match(text)
        rest = text[prolog.end() if prolog else 0 :]
        # In these, markup need not look like markup.
        if re.match(r"\s*<\?xml[^>]*encoding\s*=\s*.(utf.?7|unicode-1-1|ebcdic|ibm|cp0|cp500|iso.?2022)", text, re.I):
            raise InputError(f"{file.name}: declares an encoding that is not read; save it as UTF-8")
        if re.match(r"<!\s*(DOCTYPE|ENTITY)", rest, re.IGNORECASE):
            raise InputError(f"{file.name}: has a DOCTYPE, whose entities could expand without bound; remove it")
        if re.match(r"<[^!?]", rest):
            return
    raise InputError(f"{file.name}: is not XML: it has no root element")


class _Expansion:
    """One allowance for an archive and all within it, spent on the bytes that really come out."""

    def __init__(self, file: File, most_bytes: int) -> None:
        self._name, self._members, self._bytes = file.name, 0, 0
        self._most_bytes = min(most_bytes, max(_MOST_TIMES * len(file.content), _HARMLESS_BYTES))

    def members(self, file: File, depth: int = 1) -> Iterator[File]:
        if depth > _DEEPEST:
            raise InputError(f"{self._name}: has zip files nested more than {_DEEPEST} deep")
        for member in self._read_gzip(file) if is_gzip(file.content) else self._read(file):
            if _is_packing(member.content):
                yield from self.members(member, depth + 1)
                continue
            if is_zip(member.content):
                for _ in self.members(member, depth + 1):
                    pass
            elif first_character(member.content) == b"<" or (member.content and member.suffix == ".xml"):
                check_xml(member)
            yield member

    def _read_gzip(self, file: File) -> Iterator[File]:
        name = PurePosixPath(file.name)
        try:
            with gzip.GzipFile(fileobj=io.BytesIO(file.content)) as packed:
                content = self._spend(packed)
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise InputError(f"{file.name}: is not a whole gzip file: {one_line(str(error))[:200]}") from None
        yield File(f"{file.name}/{name.stem if file.suffix in ('.gz', '.gzip') else name.name}", content)

    def _read(self, file: File) -> Iterator[File]:
        try:
            with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
                self._members += len(entries := archive.infolist())
                if self._members > _MOST_MEMBERS:
                    raise TooLarge(f"{self._name}: holds more than {_MOST_MEMBERS:,} files")
                self._check(self._bytes + sum(entry.file_size for entry in entries))
                for entry in entries:
                    name = f"{file.name}/{PurePosixPath(one_line(entry.filename))}"
                    # Python expands the other methods with no bound on a single step.
                    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
                        raise InputError(f"{name}: is encrypted, or packed by a method other than deflate")
                    if not entry.filename.endswith("/"):
                        yield File(name, self._expand(archive, entry))
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError) as error:
            raise InputError(f"{file.name}: is not a whole zip file: {one_line(str(error))[:200]}") from None

    def _expand(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
        declared = entry.file_size
        entry.file_size = self._most_bytes + 2 * _CHUNK  # or zipfile stops at the declared size, as others do not
        with archive.open(entry) as packed:
            content = self._spend(packed)
        if len(content) != declared:
            raise zipfile.BadZipFile(f"{entry.filename} is not of the size that it declares")
        return content

    def _spend(self, packed: IO[bytes] | gzip.GzipFile) -> bytes:
        chunks = []
        while chunk := packed.read(_CHUNK):
            self._bytes += len(chunk)
            self._check(self._bytes)
            chunks.append(chunk)
        return b"".join(chunks)

    def _check(self, size: int) -> None:
        if size > self._most_bytes:
            raise TooLarge(
                f"{self._name}: expands to more than {self._most_bytes // 2**20} MiB, the most for a zip of its size"
            )
