"""Copies a store's rows between two databases, by the tables that its own format version has."""

from sqlalchemy import Connection, MetaData, Table, create_engine, delete, func, insert, select

from scopf_daemon.store.versions import upgrade

_ROWS_AT_ONCE = 50  # a row can hold megabytes


def tables_of(version: str) -> list[Table]:
    """Each after those that it refers to. A database may hold other programs' tables too, which these leave out."""
    found = MetaData()
    with create_engine("sqlite://").begin() as connection:
        upgrade(connection, "memory", version)
        found.reflect(connection)
    connection.engine.dispose()
    return [table for table in found.sorted_tables if table.name != "alembic_version"]


def replace_rows(source: Connection, target: Connection, version: str) -> None:
    """Both have that version, and the caller commits."""
    names = [table.name for table in tables_of(version)]
    old, new = ([Table(name, MetaData(), autoload_with=side) for name in names] for side in (source, target))
    for table in reversed(new):
        target.execute(delete(table))
    for origin, table in zip(old, new, strict=True):
        query = select(*(origin.c[column.name] for column in table.c)).order_by(*origin.primary_key)
        with source.execute(query.execution_options(yield_per=_ROWS_AT_ONCE)) as rows:
            for part in rows.mappings().partitions():
                target.execute(insert(table), [dict(row) for row in part])
        if target.dialect.name == "postgresql" and (serial := table.autoincrement_column) is not None:
            _skip_used_numbers(target, table, serial.name)


def _skip_used_numbers(target: Connection, table: Table, column: str) -> None:
    """Never backwards, since a sequence is not rolled back with the transaction."""
    sequence = func.pg_get_serial_sequence(target.dialect.identifier_preparer.format_table(table), column)
    target.execute(select(func.setval(sequence, func.greatest(func.max(table.c[column]), func.nextval(sequence)))))
