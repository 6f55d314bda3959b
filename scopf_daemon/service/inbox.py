"""Files that other programs drop into a folder."""

import logging
import os
import signal
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from threading import Lock

from scopf_daemon.formats.archives import is_gzip, unpack
from scopf_daemon.formats.file_kinds import is_network
from scopf_daemon.formats.files import File
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.ingest.refusals import is_snapshot
from scopf_daemon.service.intake import Intake
from scopf_daemon.service.limits import MAX_BATCH_BYTES, TOO_LARGE
from scopf_daemon.store.database import StoreUnavailable

log = logging.getLogger(__name__)

QUIET_SECONDS = 1.0
QUIET_SECONDS_IF_CUT_SHORT = 10.0  # "26" may yet become "2650"
DRAFT_PREFIXES = (".", "~")
DRAFT_SUFFIXES = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "~")
_ENDINGS = (b"\n", b"\r", b"]", b"}", b">", b"PAR1")
_ZIP_END_BYTES = 22


class Inbox:
    def __init__(self, folder: Path, intake: Intake) -> None:
        self._folder = folder
        self._claimed = folder / ".reading"
        self._rejected = folder / "rejected"
        self._intake = intake
        self._lock = Lock()
        self._unchanged_since: dict[tuple[Path, int, int], float] = {}  # by path, size and time of change
        self.fault, self._doubted = "", set[tuple[str, int]]()
        self._claimed.mkdir(parents=True, exist_ok=True)
        for path, status in self._waiting():
            # What arrived while the daemon was down counts for the first cycle.
            age = time.time() - max(status.st_mtime, status.st_ctime)
            self._unchanged_since[path, status.st_size, status.st_mtime_ns] = time.monotonic() - max(age, 0)

    def collect(self) -> None:
        """Ingest the finished files, oldest first. Whatever cannot be stored now waits for the next call."""
        with self._lock:
            try:
                self._claimed.mkdir(parents=True, exist_ok=True)
                for interrupted in sorted(self._claimed.iterdir()):
                    self._consume(interrupted, max(time.time() - interrupted.stat().st_ctime, 0))
                for path in self._finished():
                    waited = max(time.time() - path.stat().st_ctime, 0)  # a report is of when it came
                    # Moved first, so that a new file of the same name is not deleted in its place.
                    self._consume(path.replace(self._claimed / path.name), waited)
                self.fault, self._doubted = "", set()
            except (OSError, StoreUnavailable) as error:
                if str(error) != self.fault:
                    log.error("The inbox is held up, and will be tried again: %s", error)
                self.fault = str(error)
                self._doubt_what_waits()

    def _doubt_what_waits(self) -> None:
        """An outage that cannot be taken in has happened all the same. Taking it in ends the doubt."""
        with suppress(OSError, InputError):
            for path in (*self._claimed.iterdir(), *self._finished()):
                if (version := (path.name, path.stat().st_mtime_ns)) not in self._doubted:
                    self._doubted.add(version)
                    reason = f"{path.name} waits in the inbox: {self.fault}"
                    self._note_refusal(path, File(path.name, _read(path)), reason, counts=False)

    def _waiting(self) -> list[tuple[Path, os.stat_result]]:
        files = [
            (path, path.stat())
            for path in self._folder.iterdir()
            if not path.name.startswith(DRAFT_PREFIXES)
            and not path.name.lower().endswith(DRAFT_SUFFIXES)
            and path.is_file()
        ]
        return sorted(files, key=lambda file: (file[1].st_mtime_ns, file[0]))

    def _finished(self) -> list[Path]:
        now = time.monotonic()
        versions = [(path, status.st_size, status.st_mtime_ns) for path, status in self._waiting()]
        self._unchanged_since = {version: self._unchanged_since.get(version, now) for version in versions}
        return [path for (path, _, _), since in self._unchanged_since.items() if _is_finished(path, now - since)]

    def _consume(self, path: Path, waited_seconds: float) -> None:
        file = None
        try:
            file = File(path.name, _read(path))
            if len(file.content) > MAX_BATCH_BYTES:
                raise InputError(f"{path.name}: {TOO_LARGE}")
            if is_network(file):
                self._intake.take_network(file.content, file.name, self._intake.arrival(waited_seconds))
            else:
                self._intake.take_series(file.content, file.name, may_be_cut=True, seconds_ago=waited_seconds)
        except InputError as error:
            self._reject(path, file, str(error))
        except (OSError, StoreUnavailable):
            raise
        except Exception as error:  # or this file would stop the daemon at every start
            log.exception("A file could not be read")
            self._reject(path, file, f"{path.name}: internal error: {error!r}")
        else:
            path.unlink()
            log.info("Took %r", path.name)

    def _note_refusal(self, path: Path, file: File | None, reason: str, counts: bool = True) -> None:
        is_named_as_network = file is None and is_snapshot(File(path.name, b""), self._intake.study)
        self._intake.note_refusal(reason, File(path.name, b"") if is_named_as_network else file, counts)

    def _reject(self, path: Path, file: File | None, reason: str) -> None:
        self._note_refusal(path, file, reason)  # first, so that a crash cannot leave the file gone and no doubt
        self._rejected.mkdir(exist_ok=True)
        stem, suffix = path.stem[:50], path.suffix[:10]  # leaves room for the reason's longer name
        names = (f"{stem}.{copy}{suffix}" if copy else stem + suffix for copy in count())
        kept = next(self._rejected / name for name in names if not (self._rejected / name).exists())
        kept.with_name(f"{kept.name}.reason.txt").write_text(reason + "\n", "utf-8", errors="replace")
        path.replace(kept)
        log.error("Rejected %s (kept as %s)", reason, kept)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_BATCH_BYTES + 1)
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{path.name}: cannot be read: {error.strerror}") from None


def _is_finished(path: Path, quiet_seconds: float) -> bool:
    if quiet_seconds < QUIET_SECONDS:
        return False
    try:
        with path.open("rb") as file:
            if _has_writer(file.fileno()):
                return False
            if is_gzip(file.read(2)):
                return _unpacks(path) or quiet_seconds >= QUIET_SECONDS_IF_CUT_SHORT
            file.seek(max(file.seek(0, os.SEEK_END) - _ZIP_END_BYTES, 0))
            end = file.read()
            ends_well = (
                path.suffix.lower() == ".mat" or end.startswith(b"PK\5\6") or end.rstrip(b"\0").endswith(_ENDINGS)
            )
    except PermissionError:
        ends_well = False
    return ends_well or quiet_seconds >= QUIET_SECONDS_IF_CUT_SHORT


def _unpacks(path: Path) -> bool:
    """Nothing marks the end of a gzip file but its checksum."""
    with suppress(InputError):
        return bool(unpack(File(path.name, _read(path)), 4 * MAX_BATCH_BYTES))
    return False


def _has_writer(descriptor: int) -> bool:
    """Linux refuses a read lease on a file that is open for writing. False where there is no way to tell."""
    if sys.platform == "linux":
        import fcntl

        try:
            # A writer that arrives during the lease raises a signal; the default, SIGIO, would end the process.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
