"""Text files: read as editors save them, and written whole or not at all."""

import codecs
import os
import secrets
from pathlib import Path
from tempfile import TemporaryFile

from scopf_daemon.formats.files import read_file
from scopf_daemon.grid.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BY_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}


def read_text(path: Path, *, fallback_encoding: str | None = None) -> str:
    return decode_text(read_file(path).content, str(path), fallback_encoding=fallback_encoding)


def guess_encoding(raw: bytes) -> str | None:
    """By the byte-order mark, or by the zero bytes that UTF-16 and UTF-32 put beside Latin letters."""
    if marked := next((name for mark, name in _MARKS if raw.startswith(mark)), None):
        return marked
    start = raw[:400]
    zeros = tuple(2 * start[at::4].count(0) > len(start[at::4]) for at in range(4))
    return _BY_ZEROS.get(zeros)


def decode_text(raw: bytes, path: str, *, fallback_encoding: str | None = None) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or else the Western code page of Windows."""
    encoding = guess_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        # Read as a code page, damaged UTF-8 would have every other accented letter changed.
        if fallback_encoding is None and (encoding or not raw.decode(errors="ignore").isascii()):
            line, name = raw.count(b"\n", 0, error.start) + 1, (encoding or "utf-8").upper().removesuffix("-SIG")
            raise InputError(f"{path}, line {line}: this is not {name} text; save the file as UTF-8") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode(fallback_encoding or "cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text; it is a binary file")
    # DOS editors end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a").lstrip("\ufeff")


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, content: bytes) -> None:
    if _is_stream(path):
        path.write_bytes(content)
        return
    target = path.resolve()  # through a symbolic link, not over it
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Raise an InputError where `write_text` is bound to fail, so that no long computation is lost to it."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: cannot be written: it is a folder")
        if not _is_stream(path):
            TemporaryFile(dir=path.resolve().parent).close()
    except FileNotFoundError:
        raise InputError(f"{path}: cannot be written: there is no folder {path.parent}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _is_stream(path: Path) -> bool:
    """A pipe or a device such as /dev/stdout, which must be written to and not replaced."""
    return path.exists() and not path.is_file()
