"""The store's format version, and the way from an older one to today's."""

from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, inspect

from scopf_daemon.grid.errors import InputError
from scopf_daemon.store.schema import metadata


@cache
def known_versions() -> tuple[str, ...]:
    """Newest first."""
    return tuple(script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions())


def check_version(connection: Connection, place: str) -> str | None:
    """Only reads. None for a store that is still empty."""
    found = MigrationContext.configure(connection).get_current_heads()
    if not found:
        if taken := sorted(metadata.tables.keys() & inspect(connection).get_table_names()):
            raise InputError(f"{place}: is another program's database: it has the tables {', '.join(taken)}")
        return None
    if len(found) > 1 or found[0] not in known_versions():
        raise InputError(
            f"{place}: has format version {', '.join(found)!r:.60}, from a newer scopf-daemon or another program; "
            f"this one reads up to {known_versions()[0]}. The store is left as it is"
        )
    return found[0]


def upgrade(connection: Connection, place: str, version: str | None = None) -> None:
    """To today's version by default. Within the caller's transaction, so that it is done whole or not at all."""
    version = version or known_versions()[0]
    if check_version(connection, place) != version:
        config = _config()
        config.attributes["connection"] = connection
        command.upgrade(config, version)


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    return config
