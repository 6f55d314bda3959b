"""The tables as they are today. A change here needs a migration, and a fixture of the new version in the tests."""

import zlib
from datetime import UTC, datetime

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
)


class Time(TypeDecorator[datetime]):
    """SQLite keeps no zone, so both databases hold UTC without one."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class Packed(TypeDecorator[bytes]):
    """Compressed with zlib, whose checksum also shows damage."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: bytes | None, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.compress(value, 3)

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.decompress(value)


Serial = BigInteger().with_variant(Integer, "sqlite")
metadata = MetaData()

# One row: who led last.
leader = Table("leader", metadata, Column("name", Text, primary_key=True))

batches = Table(
    "batches",
    metadata,
    Column("number", Serial, primary_key=True),  # the order of arrival
    Column("received_at", Time, nullable=False, index=True),
    Column("needed", Boolean, nullable=False, index=True),  # by a later cycle, or by the learner
    Column("content", Packed, nullable=False),  # CSV
    sqlite_autoincrement=True,
)

# The last network received, and the learned errors. `basis` is a digest of the study's own file that they replace.
overrides = Table(
    "overrides",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("basis", Text, primary_key=True),
    Column("retired_at", Time),
    Column("content", Packed, nullable=False),
)

# As JSON: what is remembered of the case and of the networks that were received, and the doubts.
grid_state = Table(
    "grid_state", metadata, Column("name", Text, primary_key=True), Column("content", Packed, nullable=False)
)

# Studies and cases, which many runs share.
documents = Table(
    "documents", metadata, Column("digest", Text, primary_key=True), Column("content", Packed, nullable=False)
)

runs = Table(
    "runs",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("valid_at", Time, nullable=False, index=True),
    Column("finished_at", Time, nullable=False, index=True),
    Column("status", Text, nullable=False),
    Column("standing_status", Text, nullable=False),
    Column("stale", Boolean, nullable=False),
    Column("missed_deadline", Boolean, nullable=False),
    Column("cost", Double),
    Column("seconds", Double, nullable=False),
    Column("version", Text, nullable=False),
    Column("study_digest", Text, ForeignKey("documents.digest"), nullable=False, index=True),
    Column("case_digest", Text, ForeignKey("documents.digest"), nullable=False, index=True),
    Column("warm_from", Text, index=True),  # the run whose warm start it began with
    Column("inputs", Packed, nullable=False),  # JSON, as are the next two
    Column("plan", Packed, nullable=False),  # the set points in force afterwards
    Column("document", Packed, nullable=False),  # as published
    Column("kind", Text, nullable=False, server_default="cycle"),
    Column("level", Text),  # A run with a breach that an earlier release stored has neither of these.
    Column("standing_level", Text),
    sqlite_autoincrement=True,
)

warm_starts = Table(
    "warm_starts",
    metadata,
    Column("run", Text, primary_key=True),
    Column("made_at", Time, nullable=False),
    Column("content", LargeBinary, nullable=False),
)

breaches = Table(
    "breaches",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("run", Text, ForeignKey("runs.id", ondelete="CASCADE"), nullable=False, index=True),
    Column("plan", Text, nullable=False),
    Column("valid_at", Time, nullable=False, index=True),
    Column("contingency", Text, nullable=False),
    Column("contingency_name", Text, nullable=False),
    Column("limit", Text, nullable=False, index=True),
    Column("limit_name", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("risk", Double),
    Column("budget", Double),
    Column("excess", Double),
    Column("expected_violation", Double),
    Column("unit", Text, nullable=False),
    Column("level", Text),
    sqlite_autoincrement=True,
)

alerts = Table(
    "alerts",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("state", Text, nullable=False, index=True),
    Column("resolved_at", Time),
    Column("document", Text, nullable=False),  # JSON
    sqlite_autoincrement=True,
)

acknowledgements = Table(
    "acknowledgements", metadata, Column("id", Text, primary_key=True), Column("document", Text, nullable=False)
)

outbox = Table(
    "outbox",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("receiver", Text, nullable=False),  # a digest of its address, which may hold a secret
    Column("made_at", Time, nullable=False),
    Column("body", Text, nullable=False),
    sqlite_autoincrement=True,
)
