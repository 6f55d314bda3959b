"""The files that a study is read from, kept so that a run can record them and be done again."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from scopf_daemon.grid.errors import InputError

LARGEST_FILE_BYTES = 512 * 2**20


class File(NamedTuple):
    name: str  # for messages; it ends as the file's own name does
    content: bytes

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()


def read_file(path: Path, most_bytes: int = LARGEST_FILE_BYTES) -> File:
    try:
        with path.open("rb") as file:
            content = b"" if (too_large := path.stat().st_size > most_bytes) else file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if too_large or len(content) > most_bytes:
        raise InputError(f"{path}: is larger than {most_bytes // 2**20} MiB, the most that is read")
    return File(str(path), content)


class Shelf:
    """Reads each file once. One that is made from a record knows only the files in it."""

    def __init__(self, folder: Path, record: Mapping[str, bytes] | None = None) -> None:
        self._folder, self._is_recorded = folder, record is not None
        self._contents = dict(record or {})

    def read(self, path: Path) -> File:
        if (key := self._key(path)) not in self._contents:
            if self._is_recorded:
                raise InputError(f"{path}: is not among the files that were recorded")
            self._contents[key] = read_file(path).content
        return File(str(path), self._contents[key])

    def listing(self, folder: Path) -> list[Path]:
        """The files in a folder; none if it is not one."""
        if self._is_recorded:
            return sorted(path for key in self._contents if (path := self._folder / key).parent == folder)
        try:
            return sorted(path for path in folder.iterdir() if path.is_file())
        except OSError:
            return []

    def tree(self, folder: Path) -> list[Path]:
        """The files in a folder and in those within it."""
        if self._is_recorded:
            return sorted(path for key in self._contents if folder in (path := self._folder / key).parents)
        return sorted(path for path in folder.rglob("*") if path.is_file()) if folder.is_dir() else []

    def beside(self, path: Path, suffix: str) -> File | None:
        """The file of the same name with this ending, in any letter case."""
        name = (path.stem + suffix).lower()
        return next((self.read(other) for other in self.listing(path.parent) if other.name.lower() == name), None)

    def holding(self, path: Path, content: bytes) -> "Shelf":
        """A record of these files, with one added or replaced."""
        return Shelf(self._folder, self._contents | {self._key(path): content})

    @property
    def paths(self) -> list[Path]:
        return [self._folder / key for key in self._contents]

    def pack(self) -> bytes:
        """The same files give the same bytes."""
        archive = io.BytesIO()
        with zipfile.ZipFile(archive, "w") as packed:
            for key, content in sorted(self._contents.items()):
                packed.writestr(zipfile.ZipInfo(key), content)
        return archive.getvalue()

    @classmethod
    def unpack(cls, folder: Path, archive: bytes) -> "Shelf":
        with zipfile.ZipFile(io.BytesIO(archive)) as packed:
            return cls(folder, {key: packed.read(key) for key in packed.namelist()})

    def _key(self, path: Path) -> str:
        return (path.relative_to(self._folder) if path.is_relative_to(self._folder) else path).as_posix()
