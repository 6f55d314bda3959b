"""How a store fails, whichever database it is in."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy.exc import DBAPIError, SQLAlchemyError

_PASSING = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class StoreUnavailable(Exception):
    """The disk is full, the database is away, or the like."""

    def __init__(self, message: str, may_pass: bool = True) -> None:
        super().__init__(message)
        self.may_pass = may_pass  # false for an SQLite file that is damaged or forbidden


def cause_of(error: BaseException) -> BaseException:
    """The driver's own error, since SQLAlchemy's text adds the statement."""
    return error.orig if isinstance(error, DBAPIError) and error.orig else error


def one_line(error: BaseException) -> str:
    return " ".join(str(cause_of(error)).split())[:500]


def sqlite_code(error: BaseException) -> int:
    return getattr(cause_of(error), "sqlite_errorcode", 0) & 0xFF


@contextmanager
def translating_errors(place: str, is_server: bool = False) -> Iterator[None]:
    try:
        yield
    except (SQLAlchemyError, sqlite3.Error, zlib.error) as error:
        raise StoreUnavailable(f"{place}: {one_line(error)}", is_server or sqlite_code(error) in _PASSING) from None
